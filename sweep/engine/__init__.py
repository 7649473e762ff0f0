"""Runs the chunks of a plan on threads or on a cluster."""
