"""A run's validation figures: one set before training, and one for each validation after."""

MONITOR = "nll/all_origins"  # picks the weights to keep
HEADLINE = "nll/one_month"  # is reported, and compares runs


def best_validation(history: list[dict[str, float]]) -> dict[str, float]:
    return min(history, key=lambda figures: figures[MONITOR])


def epoch_of(figures: dict[str, float], history: list[dict[str, float]]) -> int:
    """Format 1 validated once an epoch, and did not say so."""
    return int(figures.get("epoch", history.index(figures)))
