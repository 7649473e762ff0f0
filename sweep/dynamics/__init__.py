"""The stages that compute a model's recorded quantities."""
