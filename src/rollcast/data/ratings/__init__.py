"""Event histories, rating scales and matrix files."""
