"""Codes of warnings."""

ECONOMY: dict[str, str] = {}
MATRICES: dict[str, str] = {}
