"""Books, scenarios and credit loss."""
