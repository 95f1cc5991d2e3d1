"""Codes of warnings."""

TRAINING: dict[str, str] = {}
