"""Runs with a tangent vector that store no trajectory: only crossings, extremes and growth."""
