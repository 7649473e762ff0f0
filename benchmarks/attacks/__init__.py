"""The parts of the trust benchmark: families of hard models, and references that share no code with episweep."""
