"""Opening, reading and verifying a store."""
