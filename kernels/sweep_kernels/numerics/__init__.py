"""Linear solves, roots, spectra and Newton's method, over many points at once."""
