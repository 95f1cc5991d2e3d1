"""The saved run and its settings."""
