"""Where a kernel keeps the state: in registers when it is small, and in memory when it is large."""
