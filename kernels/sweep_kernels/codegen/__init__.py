"""From expression graphs to source, and from source to vector machine code."""
