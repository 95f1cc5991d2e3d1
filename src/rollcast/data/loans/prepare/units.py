"""Noticing columns in the wrong units."""

import numpy as np

from rollcast.data.loans.panel import Panel
from rollcast.data.loans.purpose import Purpose
from rollcast.data.loans.schema import SAMPLE_ROWS, typical_size
from rollcast.data.loans.settings import DataSettings
from rollcast.errors import InputError

FRACTION_BELOW = {"rate": 0.5, "ltv": 2.0}
UNIT_CHANGE = 30  # a typical value this many times larger or smaller than in training
LOANS_TO_BE_SURE = 30  # a smaller book may differ by chance, and gets a warning


def check(panel: Panel, settings: DataSettings, purpose: Purpose) -> None:
    like = purpose.like
    for name, values in panel.numeric.items():
        if not purpose.uses(name):
            continue
        size, factor = typical_size(values), settings.factor(name)
        if 0 < size < FRACTION_BELOW.get(name, 0) and not factor:
            raise InputError(
                f"{panel.source}: {name} is typically {size:.3g}, which looks like a fraction, "
                f"but percent is expected. Set data.scale.{name}=100, or data.scale.{name}=1 if "
                "it is in percent already."
            )
        trained = like.sizes.get(name) if like else None
        # A young or old book differs in age and term by any factor.
        if size and trained and factor != 1 and name not in ("age", "remaining_term"):
            _compare(panel, name, size, trained)
    for name, sign in (("age", 1), ("remaining_term", -1)):
        if name in panel.numeric and purpose.uses(name):
            _check_pace(panel, name, sign)


def _compare(panel: Panel, name: str, size: float, trained: float) -> None:
    if 1 / UNIT_CHANGE < size / trained < UNIT_CHANGE:
        return
    message = (
        f"{panel.source}: {name} is typically {size:.4g}, but was {trained:.4g} in training. If "
        f"its units differ, give the factor in data.scale.{name}; if not, set data.scale.{name}=1."
    )
    if panel.loans >= LOANS_TO_BE_SURE:
        raise InputError(message)
    panel.audit.warn(message)


def _check_pace(panel: Panel, name: str, sign: int) -> None:
    """Age and term are in months only if they move with the calendar."""
    head = panel.loan_range(0, int(panel.loan_of(np.array(min(SAMPLE_ROWS, panel.rows) - 1))) + 1)
    moves = head.moves()
    moves = moves[head.state[moves + 1] < len(head.space.transient)]
    changes = sign * (head.numeric[name][moves + 1] - head.numeric[name][moves])
    changes = changes[~np.isnan(changes)]
    if len(changes) and not 0.7 < (pace := float(np.median(changes))) / panel.calendar.step < 1.5:
        panel.audit.warn(
            f"{panel.source}: {name} should {'rise' if sign > 0 else 'fall'} by "
            f"{panel.calendar.step} from row to row, as it counts the loan's months, but does by "
            f"{pace + 0:.3g}. Set data.scale.{name} if it is in other units, or "
            f"data.ignore=[{name}] if it means something else."
        )
