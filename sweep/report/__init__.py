"""A model written out for a reader: its equations and the algebra derived from them."""
