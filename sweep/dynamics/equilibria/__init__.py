"""Equilibria, their stability and their elasticities. `finder` chooses between `exact` and `search`."""
