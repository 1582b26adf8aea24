"""The `rfjax` command."""
