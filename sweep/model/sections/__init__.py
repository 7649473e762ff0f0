"""One reader for each table of a model file."""
