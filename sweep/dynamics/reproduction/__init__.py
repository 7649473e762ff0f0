"""The next-generation R0: new infections, the disease-free state, elasticities and thresholds."""
