"""Other solvers, each with its best settings. Each module's `curve` or `prepare` runs a case."""
