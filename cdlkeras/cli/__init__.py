"""The `cdlkeras` command."""
