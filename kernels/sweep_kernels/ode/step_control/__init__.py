"""The rules that choose the length of each step."""
