"""Parameter sweeps of compartmental epidemic models."""
