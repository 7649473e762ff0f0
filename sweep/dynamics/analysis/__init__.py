"""The stage that records R0, equilibria and stability."""
