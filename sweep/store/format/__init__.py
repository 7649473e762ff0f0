"""What a store holds, and how it is laid out in files."""
