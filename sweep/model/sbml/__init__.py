"""Reads SBML, Levels 2 and 3, by translating it into the model format."""
