"""Optimal control: at each point, the parameters as functions of time that minimise an objective."""
