"""R0 and Rt from a model's arrays: the next-generation matrix is applied to vectors, and never formed."""
