"""Warnings about a history that would teach a wrong PD, each with its remedy."""

from collections.abc import Iterator

import numpy as np
import scipy

from rollcast.data.loans.endings import (
    AFTER_GAP,
    CENSORED,
    CHANGES,
    DEFAULTS,
    EMPTIED,
    EXITED,
    EXITS,
    FROM_START,
    MOVES,
    NEW_LOANS,
    ON_BOOK,
    STOPPED,
    Endings,
)
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.prepare.status import read_outcomes
from rollcast.data.loans.settings import PERIODS, DataSettings
from rollcast.data.tables.text import listing
from rollcast.errors import typed
from rollcast.state_names import DAYS_A_MONTH, DAYS_NAME, named_defaults
from rollcast.states import (
    StateSpace,
    describe,
    guessed_days,
    late_states,
    lossless_exits,
    paying_states,
    payoff_states,
)

MANY = 0.02  # of the loans
FEWEST = 3  # loans or gaps behind a finding
MATERIAL = 0.05  # of the defaults, or of the exits of one kind
BY_CHANCE = 0.001  # how seldom even stopping would put as many stops in arrears
REVIVED = 0.25  # where more of the zero balances come back than this, accounts are idle
MOVES_FOR_A_DEFAULT, MOVES_FOR_A_PAYOFF = 50, 200  # a shorter history may well have none
MISSING_EXITS = 20  # expected in an opening stretch that has none
OPENING_SHARE = 0.15  # of all moves: a shorter stretch may be the seasoning of young loans
SEASONING = 12  # months in which new loans have hardly had time to default
UNSEEN_ARREARS = 0.25  # of the late rows; fewer may be loans in forbearance
GAPS = 0.03  # for each move
FAR_BEHIND = 90  # days
SURGE = 3  # times the usual number of new loans
MISSING_CHANGES = 20  # expected in a period in which there is none
ARREARS_FOR_A_CURE = 100  # moves out of a late state
LATE_PAYOFFS = 0.15  # a month, from 90 days late, which true payoffs stay well below
STAYS_IN_A_DEAD_END = 10  # periods or last rows, after which a live state would have been left


def doubt_set_aside(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    audit = panel.audit
    remedy = ""
    if 2 * audit.set_aside["unknown state"] > audit.set_aside.total():
        example = typed("data.codes", {**settings.codes, "blank": panel.space.names[0]})
        remedy = f" If a blank or a code stands for a state, map it, as in {example}."
    elif (stillborn := endings.loans[FROM_START].sum()) >= max(FEWEST, MANY * panel.loans):
        remedy = (
            f" {stillborn:,} loans have ended by their first row. If the exit column repeats a "
            "loan's final outcome on every row, set data.exit_at=last_row (or after_last_row). "
            "If the state column does, read the months from another column."
        )
    if doubt := audit.doubt_set_aside(settings.set_aside_limit, remedy):
        yield doubt


def doubt_status(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    """A status may say only whether a loan is open, and leave its arrears to another column."""
    heading = next((name for name, role in panel.audit.columns.items() if role == "state"), None)
    for name in filter(DAYS_NAME.fullmatch, panel.numeric if heading else ()):
        late = np.flatnonzero(panel.numeric[name] >= DAYS_A_MONTH)
        late = late[panel.is_live(late)]
        hidden = late[np.isin(panel.state[late], paying_states(panel.space))]
        if len(hidden) > max(FEWEST, UNSEEN_ARREARS * len(late)):
            own = name.removeprefix("other_")
            yield (
                f"{own} is 30 or more in {len(hidden):,} rows whose {heading} shows no arrears. "
                f"States and stages follow {heading}. To take arrears from the days, set "
                f"{typed('data.columns.days_past_due', own)} data.columns.state=null "
                f"{typed('data.columns.exit', heading)}; or confirm with "
                f"{typed('data.ignore', [*settings.ignore, own])}."
            )


def doubt_history(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    """What matters only where the moves are learnt from or measured."""
    if not endings.moves.any():
        return
    for doubt in (_stops, _zero_balances, _gaps, _missing_exits, _odd_moves, _odd_states):
        yield from doubt(panel, endings, settings)


def _unexplained(
    kind: int, setting: str, panel: Panel, found: Endings, given: DataSettings
) -> np.ndarray:
    loans = found.loans[kind].copy()
    loans[list(read_outcomes(setting, given, panel.space))] = 0
    return loans


def _defaults(space: StateSpace, endings: Endings) -> int:
    return int(endings.loans[EXITED, space.index(space.default)]) if space.default else 0


def _counts(space: StateSpace, loans: np.ndarray) -> str:
    return listing(f"{loans[state]:,} {space.names[state]}" for state in np.flatnonzero(loans))


def _example(setting: str, space: StateSpace, loans: np.ndarray) -> str:
    """The likeliest reading: loans that were far behind are lost, and the others repaid."""
    worst = max(len(space.transient) - 1, 1)
    lost, repaid = space.default or "default", [*payoff_states(space), "prepaid"][0]
    outcomes = {
        name: lost if space.days_late[name] >= FAR_BEHIND or state == worst else repaid
        for state, name in enumerate(space.transient)
        if loans[state]
    }
    return typed(f"data.{setting}", outcomes)


def _stops(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    space = panel.space
    for kind, setting, what in (
        (STOPPED, "vanished", "stop before the file does, with no exit"),
        (CENSORED, "censored", "are marked as sold or censored"),
    ):
        loans = _unexplained(kind, setting, panel, endings, settings)
        is_many = kind == STOPPED and loans.sum() >= max(FEWEST, MANY * panel.loans)
        times = _times_as_often_when_worse(space, endings, kind, loans)
        if not (is_many or times):
            continue
        message = f"{loans.sum():,} of {panel.loans:,} loans {what} ({_counts(space, loans)})."
        if times:
            often = f"{times:.0f} times as often" if times < 100 else "far more often"
            message += f" That happens {often} in the worse states, which can hide defaults."
        if kind == STOPPED:
            month, count = endings.stop_months.most_common(1)[0]
            if count > max(FEWEST, loans.sum() / 4):
                message += f" The last row of {count:,} is {panel.calendar.label(month)}."
                new = endings.by_month[NEW_LOANS, month + panel.calendar.step - endings.first]
                if new > max(
                    count / 2,
                    SURGE * np.median(endings.by_month[NEW_LOANS, :: panel.calendar.step]),
                ):
                    message += f" Then {new:,} loans begin: if ids changed there, map them back."
        yield (
            f"{message} They were taken to be like the loans that stay. Say how they ended, as in "
            f"{_example(setting, space, loans)}, or confirm with data.{setting}.any=censored."
        )


def _times_as_often_when_worse(
    space: StateSpace, endings: Endings, kind: int, loans: np.ndarray
) -> float:
    """The largest ratio of rates between the states from some point on and those before it.

    It is 0 where chance could explain it, or the loans are too few to move the PD.
    """
    stops = endings.loans[kind]
    at_risk, ratios = endings.moves.sum(1) + stops, [0.0]
    for cut in range(1, len(space.transient)):
        worse, share = stops[cut:].sum(), at_risk[cut:].sum() / at_risk.sum()
        if loans[cut:].sum() > MATERIAL * _defaults(space, endings) and share < 1:
            chance = scipy.special.bdtrc(worse - 1, stops.sum(), share)
            ratio = worse / share / max((stops.sum() - worse) / (1 - share), 1e-9)
            ratios.append(ratio if chance < BY_CHANCE and ratio > 2 else 0)
    return max(ratios)


def _zero_balances(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    space, loans = panel.space, _unexplained(EMPTIED, "zero_balance", panel, endings, settings)
    loans[endings.emptied - loans > REVIVED * endings.emptied] = 0
    from_arrears = loans[late_states(space)].sum()
    if loans.sum() >= max(FEWEST, MANY * panel.loans) or from_arrears >= max(
        FEWEST, MATERIAL * _defaults(space, endings)
    ):
        yield (
            f"{loans.sum():,} loans stay in the file with a balance of 0, or next to none (before "
            f"that, {_counts(space, loans)}). They were taken as live, so a write-off can pass "
            f"for a cure. Say how they ended, as in {_example('zero_balance', space, loans)}, or "
            "confirm with data.zero_balance.any=open."
        )


def _gaps(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    seen, hidden = endings.loans[EXITED], endings.loans[AFTER_GAP].copy()
    hidden[hidden <= MATERIAL * seen] = 0
    length, count = (endings.gap_lengths.most_common(1) or [(0, 0)])[0]
    if length in PERIODS and count > endings.moves.sum():
        yield (
            f"Most rows are {length} months apart, and no move is counted across such a gap. If "
            f"they are snapshots, with exits dated in between, set data.period={length}."
        )
    elif hidden.sum() >= FEWEST:
        yield (
            f"{hidden.sum():,} loans end only after a gap or an unknown state "
            f"({_counts(panel.space, hidden)}), so those exits count as no move. "
            "data.close_gaps=true puts each just after the loan's last known state."
        )
    elif (gaps := endings.gaps.total()) >= max(FEWEST, GAPS * endings.moves.sum()):
        month, count = endings.gaps.most_common(1)[0]
        yield (
            f"Loans' rows have {gaps:,} gaps, across which no move is counted; {count:,} begin in "
            f"{panel.calendar.label(month)}. Add the missing rows. If rows are written only when "
            "something changes, they are an event history (data=events)."
        )


def _missing_exits(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    space, moves, exits = panel.space, endings.moves.sum(), endings.loans[EXITED]
    repaid = [space.index(name) for name in lossless_exits(space)]
    where = "Map its code with data.codes, or say how loans end with data.vanished."
    if space.default and moves >= MOVES_FOR_A_DEFAULT and not _defaults(space, endings):
        yield (
            f"No loan defaults in {moves:,} moves, so every PD will be near 0. If the file holds "
            f"a default, name its column with data.columns.exit or lower data.default_at. {where}"
        )
    if payoff_states(space) and moves >= MOVES_FOR_A_PAYOFF and not exits[repaid].any():
        yield (
            f"No loan is repaid in {moves:,} moves, so lives and lifetime PDs will be too long. "
            "If closed loans were left out of the file, add them. If accounts never close, "
            f"confirm with {typed('data.payoffs', [])}."
        )
    for series, verb, young in ((EXITS, "ends", 0), (DEFAULTS, "defaults", SEASONING)):
        at_risk, events = endings.by_month[[MOVES, series]]
        first = int(np.argmax(events > 0))
        opening = at_risk[young:first].sum()
        expected = opening * events.sum() / at_risk[first:].sum()
        if opening > OPENING_SHARE * moves and expected >= MISSING_EXITS:
            month = panel.calendar.label(endings.first + first)
            yield (
                f"No loan {verb} before {month}, where later rates would give {expected:,.0f}. "
                "If loans that closed earlier were purged from the file, PDs are too low: add "
                f"them, or remove the rows before {month}."
            )
            break
    at_risk, ends = endings.by_month[[MOVES, EXITS]]
    if settings.vanished and (ends > np.maximum(at_risk / 2, MISSING_EXITS)).any():
        at = int(np.argmax(np.where(2 * ends > at_risk, ends, 0)))
        month, last = (panel.calendar.label(endings.first + n) for n in (at, len(ends) - 1))
        yield (
            f"With data.vanished, {ends[at]:,} of {at_risk[at]:,} loans end at once in {month}. "
            f"The file runs to {last}: if its rows from {month} on are misdated, correct them."
        )


def _odd_moves(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    space, counts = panel.space, endings.moves
    moves, changes = endings.by_month[[MOVES, CHANGES]]
    # The lower of the nearest rates on either side, since a young book changes little.
    moved = np.flatnonzero(changes)
    after = np.searchsorted(moved, np.arange(len(changes)))
    nearest = (
        (changes[moved] / moves[moved]).take([after - 1, after], mode="clip") if len(moved) else [0]
    )
    usual = np.min(nearest, axis=0)
    if len(still := np.flatnonzero((changes == 0) & (moves * usual >= MISSING_CHANGES))):
        months = listing((panel.calendar.label(endings.first + n) for n in still.tolist()), 4)
        yield (
            f"No loan changes state in {months}. If those rows repeat the period before, rates are "
            "too low: remove them. If states are updated less often than rows are written, keep "
            "one row for each update."
        )
    late = late_states(space)
    if counts[late].sum() >= ARREARS_FOR_A_CURE and not np.tril(counts, -1)[late].any():
        yield (
            f"No loan ever moves to a better state, in {counts[late].sum():,} moves from arrears. "
            "If the status is the worst so far, PDs are too high: use the present one."
        )
    repaid = counts[:, [space.index(name) for name in lossless_exits(space)]].sum(1)
    repaid[list(read_outcomes("repaid", settings, space))] = 0
    rates = repaid / counts.sum(1).clip(min=1) / panel.calendar.step
    far_behind = [space.index(n) for n, days in space.days_late.items() if days >= FAR_BEHIND]
    loans = np.zeros_like(repaid)
    loans[far_behind] = np.where(rates > max(LATE_PAYOFFS, 3 * rates[0]), repaid, 0)[far_behind]
    if loans.sum() >= 2 * FEWEST:
        yield (
            f"Loans that are far behind are repaid or closed much more often than others "
            f"({_counts(space, loans)}). If write-offs are closed under the same code, set "
            f"{_example('repaid', space, loans)}; or confirm with "
            f"{typed('data.repaid', {'any': lossless_exits(space)[0]})}."
        )


def _odd_states(panel: Panel, endings: Endings, settings: DataSettings) -> Iterator[str]:
    space, arrivals = panel.space, endings.moves.sum(0) - endings.moves.diagonal()
    stays = endings.moves.diagonal() + (arrivals - endings.loans[ON_BOOK]).clip(min=0)
    is_dead_end = (np.minimum(arrivals, stays) >= FEWEST) & (stays >= STAYS_IN_A_DEAD_END)
    left = endings.states_left(space)
    if stuck := [n for n in space.transient if is_dead_end[space.index(n)] and n not in left]:
        yield (
            f"Loans enter {listing(stuck)} and never move on, yet were taken as live. If they end "
            f"there, set {typed('data.absorbing', [*space.absorbing, *stuck])}, and name the "
            "default in data.default or the payoffs in data.payoffs."
        )
    named = named_defaults(space.names)
    reached = [n for n in lossless_exits(space) if arrivals[space.index(n)] or not space.default]
    if others := [name for name in named if name in reached]:
        main = space.default or others.pop()
        yield (
            f"Only one state can be the default, so exits to {listing(others)} bring no PD. "
            f"Merge them, with {typed('data.codes', dict.fromkeys(others, main))}."
        )
    days = list(space.days_late.values())
    if days != sorted(days):
        yield (
            f"The states are not listed from best to worst. {describe(space)} Reorder data.states, "
            "or correct data.days_late."
        )


def guesses(panel: Panel, settings: DataSettings) -> list[str]:
    """Where the name of a state, and no setting, decides a PD or a maturity."""
    space, guesses = panel.space, []
    if space.default is None and not named_defaults(space.absorbing):
        guesses.append(
            "No state is the default, so there will be no PD. Name it with data.default. If "
            "defaults are not marked as such, say which loans they are with data.vanished or "
            "data.repaid."
        )
    if space.default not in (None, settings.default, *named_defaults(space.names)):
        guesses.append(
            f"{space.default} was taken as the default, being the only exit that could be. "
            f"Confirm with {typed('data.default', space.default)}, or list it in data.payoffs."
        )
    if "remaining_term" in panel.numeric and (guess := guessed_days(space, settings.days_late)):
        guesses.append(f"Only loans under 30 days late are repaid at their term. {guess}")
    return guesses
