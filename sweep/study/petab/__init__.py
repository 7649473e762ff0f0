"""PEtab problems, read as studies."""
