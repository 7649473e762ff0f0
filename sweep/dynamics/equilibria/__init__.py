"""Equilibria, their stability and their elasticities."""
