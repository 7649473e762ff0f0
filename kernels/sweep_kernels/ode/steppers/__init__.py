"""The formulas that take one step."""
