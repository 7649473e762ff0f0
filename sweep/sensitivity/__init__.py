"""Global sensitivity indices, reduced from the runs of a finished sweep."""
