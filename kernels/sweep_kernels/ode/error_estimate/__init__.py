"""The estimate of each global error. `richardson.py` makes it, and the rest cover what it can miss."""
