"""Noticing columns in the wrong units, or with the wrong sign."""

import numpy as np

from rollcast.data.loans.panel import Panel
from rollcast.data.loans.read_options import ReadOptions, typical_size
from rollcast.data.loans.settings import CONTRACT, PACE, DataSettings
from rollcast.diagnostics import warn
from rollcast.errors import InputError, typed

FRACTION_BELOW = {"rate": 0.5, "ltv": 2.0}
UNIT_CHANGE = 30  # a typical value this many times larger or smaller than in training
LOANS_TO_BE_SURE = 30  # a smaller book may differ by chance, and gets a warning
USUAL_MOST = {"rate": 100, "ltv": 1000}  # a typical value above this is in basis points
MIXED_SHARE = 0.05  # of a column in percent, that looks like fractions
TERM_CHANGE = 8  # years and days differ from months by more, and few books by as much
LEAP, LEAPING_SHARE = 8, 0.8  # a factor from one row to the next, in this share of a month's loans
FEWEST_LOANS = 10  # behind a warning
HEAD_ROWS = 50_000  # in which the changes from row to row are looked at


def check(panel: Panel, settings: DataSettings, options: ReadOptions) -> None:
    head = panel.loan_range(0, int(panel.loan_of(np.array(min(HEAD_ROWS, panel.rows) - 1))) + 1)
    moves = head.moves()
    moves = moves[head.is_live(moves + 1)]
    for name in filter(options.uses, panel.numeric):
        size, factor = typical_size(panel.numeric[name]), settings.factor(name)
        trained = options.like.sizes.get(name) if options.like else None
        doubts = [_doubt_sign(head, name, factor)] if name in CONTRACT else []
        if name in FRACTION_BELOW and not factor:
            doubts.append(_doubt_percent(panel, head, name, size))
        if name in PACE:
            doubts.append(_doubt_pace(head, moves, name))
        else:
            doubts.append(_doubt_leap(head, moves, name))
        if size and trained and factor != 1:
            doubts.append(_doubt_size(panel, name, size, trained, has_moves=len(moves) > 0))
        # One fault often shows in several ways.
        if doubt := next(filter(None, doubts), None):
            warn("uncoded", f"{panel.source}: {name} {doubt}")


def _doubt_sign(head: Panel, name: str, factor: float | None) -> str | None:
    values = head.numeric[name]
    negative = np.count_nonzero(values < 0)
    if name in PACE and head.loans < FEWEST_LOANS:
        return None
    if negative <= np.count_nonzero(values > 0):
        # Accounts in credit are common, but their amounts are small.
        share = -values[values < 0].sum() / max(np.nansum(np.abs(values)), 1)
        if name != "balance" or share < MIXED_SHARE or factor:
            return None
        return (
            f"is negative for {share:.0%} of the amounts, which then bring no loss. If those are "
            "debts too, give all one sign; if not, confirm with data.scale.balance=1."
        )
    effect = "A negative balance brings no loss. " if name == "balance" else ""
    return (
        f"is mostly negative. {effect}If its sign is reversed, as in a ledger, set "
        f"data.scale.{name}={-(factor or 1):g}."
    )


def _doubt_percent(panel: Panel, head: Panel, name: str, size: float) -> str | None:
    confirm = f"data.scale.{name}=1 if it is in percent already."
    if 0 < size < FRACTION_BELOW[name]:
        raise InputError(
            f"{panel.source}: {name} is typically {size:.3g}, which looks like a fraction, "
            f"but percent is expected. Set data.scale.{name}=100, or {confirm}"
        )
    if size > USUAL_MOST[name]:
        return f"is typically {size:.4g}. Set data.scale.{name}=0.01 for basis points, or {confirm}"
    values = head.numeric[name][head.offsets[:-1]]
    small = np.count_nonzero((values > 0) & (values < min(FRACTION_BELOW[name], size / 20)))
    if small >= max(FEWEST_LOANS, MIXED_SHARE * head.loans):
        return (
            f"looks like a fraction for {small / head.loans:.0%} of the loans and like percent for "
            f"the rest. Write all in percent, or set {confirm}"
        )
    return None


def _doubt_size(
    panel: Panel, name: str, size: float, trained: float, has_moves: bool
) -> str | None:
    """A young or old book may differ in age by any factor, and moves show the unit of a term."""
    limit = TERM_CHANGE if name in PACE else UNIT_CHANGE
    if 1 / limit < size / trained < limit:
        return None
    scale = f"data.scale.{name}"
    doubt = (
        f"is typically {size:.4g}, but was {trained:.4g} in training. If "
        f"its units differ, give the factor in {scale}; if not, set {typed(scale, 1)}."
    )
    if name in PACE:
        is_unchecked = name == "remaining_term" and not has_moves and panel.loans >= FEWEST_LOANS
        return doubt if is_unchecked else None
    if panel.loans >= LOANS_TO_BE_SURE:
        raise InputError(f"{panel.source}: {name} {doubt}")
    return doubt


def _doubt_pace(head: Panel, moves: np.ndarray, name: str) -> str | None:
    """Age and term are in months only if they move with the calendar."""
    changes = PACE[name] * (head.numeric[name][moves + 1] - head.numeric[name][moves])
    changes, step = changes[~np.isnan(changes)], head.calendar.step
    if not len(changes) or 0.7 < (pace := float(np.median(changes))) / step < 1.5:
        return None
    return (
        f"should {'rise' if PACE[name] > 0 else 'fall'} by {step} from row to row, as it counts "
        f"the loan's months, but does by {pace + 0:.3g}. Set data.scale.{name} if it is in other "
        f"units, or {typed('data.ignore', [name])} if it means something else."
    )


def _doubt_leap(head: Panel, moves: np.ndarray, name: str) -> str | None:
    """When a lender changes systems, a column can change its unit or sign for all loans at once."""
    before, after = head.numeric[name][moves], head.numeric[name][moves + 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = after / before
    known = np.isfinite(ratios) & (ratios != 0)
    leaps = known & ((ratios > LEAP) | (ratios < 1 / LEAP))
    months = head.month[moves + 1]
    for month, count in zip(*np.unique(months[leaps], return_counts=True), strict=True):
        if count < FEWEST_LOANS:
            continue
        rows = known & (months == month)
        # A series of the economy is the same for all loans, and may well leap.
        if count > LEAPING_SHARE * rows.sum() and len(np.unique(before[rows])) > rows.sum() ** 0.5:
            return (
                f"is multiplied by about {np.median(ratios[rows]):.3g} for nearly all loans in "
                f"{head.calendar.label(int(month))}. If its unit changes there, write it in one "
                f"unit throughout, or set {typed('data.ignore', [name])}."
            )
    return None
