"""What the form of a model's equations shows: flows, conserved totals and regimes."""
