"""The stage that integrates a model over time."""
