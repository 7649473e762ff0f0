"""The points of a study, made from their numbers: grids, samples and tables, in every cell."""
