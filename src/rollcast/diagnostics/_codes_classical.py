"""Codes of warnings."""

ECONOMY = {
    "equal_weights": "Several scenarios were given without weights, so they count equally",
}
MATRICES: dict[str, str] = {}
