"""Codes of warnings."""

TRAINING: dict[str, str] = {
    "challenger_columns_missing": "Columns that the challengers were fitted on are absent",
}
