"""Starting, resuming and finishing a store."""
