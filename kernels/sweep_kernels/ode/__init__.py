"""Integrators of ordinary differential equations, with an estimate of each point's global error."""
