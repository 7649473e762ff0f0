"""The gradient of an outcome by many inputs, from one run forwards and one backwards."""
