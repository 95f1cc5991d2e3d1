"""Which way time runs, where periods have numbers or places and no dates."""

from typing import NamedTuple

import numpy as np

from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.loans.read_options import SAMPLE_ROWS
from rollcast.data.loans.settings import ORDERS, DataSettings
from rollcast.diagnostics import warn

FEWEST_MOVES = 3  # behind a finding
CLEARLY = 3  # times as many odd moves one way as the other


class TimeSigns(NamedTuple):
    """Counts of moves that are evidence against, and for, one direction of time."""

    odd: int  # moves out of an exit, or into arrears faster than time passes
    rises: int  # into worse arrears


def is_likelier_reversed(panel: Panel) -> bool:
    as_read, reverse = _directions(panel)
    return (as_read.odd, reverse.rises) > (reverse.odd, as_read.rises)


def check_order(panel: Panel, settings: DataSettings) -> None:
    """For a direction that the user did not state."""
    if settings.layout == "history":
        taken, other = reversed(ORDERS) if settings.order == "newest_first" else ORDERS
        as_read, reverse = _directions(panel)
        warn(
            "history_order_guessed",
            f"{panel.source}: each history was taken to begin with its {taken.split('_')[0]} "
            f"month. That way {as_read.odd:,} moves leave an exit or skip a stage of arrears, and "
            f"the other way {reverse.odd:,}.",
            f"Confirm with data.order={taken}, or set data.order={other}.",
        )
    elif panel.calendar.numbered:
        as_read, reverse = _directions(panel)
        if as_read.odd >= max(FEWEST_MOVES, CLEARLY * reverse.odd):
            sign = f"{as_read.odd:,} moves leave an exit or climb several stages of arrears at once"
        elif reverse.rises >= FEWEST_MOVES and not as_read.rises:
            sign = "arrears only ever fall"
        else:
            return
        warn(
            "time_reversed",
            f"{panel.source}: time looks reversed, since {sign}.",
            "If the periods count back from the newest, set data.order=newest_first; if not, "
            "confirm with data.order=oldest_first.",
        )


def _directions(panel: Panel) -> tuple[TimeSigns, TimeSigns]:
    """As read, and reversed. Rows after a loan's end count, since they are the evidence."""
    _, head = next(panel.blocks(SAMPLE_ROWS))
    space, step = panel.space, panel.calendar.step
    known = head.state != UNKNOWN
    is_same_loan = np.diff(head.loan_of(np.arange(head.rows))) == 0
    pairs = np.flatnonzero(known[:-1] & known[1:] & is_same_loan)
    is_next = np.diff(head.month)[pairs] == step
    _, stages = np.unique([space.days_late[name] for name in space.transient], return_inverse=True)
    stage = np.append(stages, [np.nan] * len(space.absorbing))[head.state]

    def direction(before: np.ndarray, after: np.ndarray) -> TimeSigns:
        revived, climb = np.isnan(before) & ~np.isnan(after), after - before
        return TimeSigns(int((revived | (is_next & (climb > step))).sum()), int((climb > 0).sum()))

    return direction(stage[pairs], stage[pairs + 1]), direction(stage[pairs + 1], stage[pairs])
