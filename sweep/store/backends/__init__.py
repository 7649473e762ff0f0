"""Where a store's files live: in a folder or a bucket."""
