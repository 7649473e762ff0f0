"""A finished or partial result: its metadata, outputs and flags."""
