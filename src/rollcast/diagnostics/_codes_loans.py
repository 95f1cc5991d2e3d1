"""Codes of warnings."""

LOANS: dict[str, str] = {}
# Signs that the history is untrue. A run hands these on to its evaluations.
HISTORY: dict[str, str] = {"uncoded_doubt": "TEMPORARY"}
