"""The parts of the trust benchmark: families of hard models, and independent references."""
