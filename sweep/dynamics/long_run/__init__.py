"""Long-run behaviour: the attractor that a run settles on, with its period, extremes and exponent."""
