"""EquilibriumBatch, their stability and their elasticities."""
