"""The forms in which an array's numbers are given: lists, files and Python's own arrays."""
