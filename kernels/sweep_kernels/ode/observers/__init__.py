"""What is noted about a solution as it goes."""
