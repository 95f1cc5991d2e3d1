"""Plain transition matrices, estimated, tested and projected, as labelled tables."""
