"""Five papers, reproduced through the public interface. Run `python -m experiments`."""
