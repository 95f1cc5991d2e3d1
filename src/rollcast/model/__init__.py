"""Features, the transformer and its transition head."""
