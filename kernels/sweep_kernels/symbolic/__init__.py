"""Expression graphs, their derivatives, and exact algebra on them."""
