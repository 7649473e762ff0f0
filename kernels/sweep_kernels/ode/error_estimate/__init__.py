"""How far a solution can be trusted."""
