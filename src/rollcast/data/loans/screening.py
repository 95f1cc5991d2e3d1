"""Features that should not be trained on: those that give the outcome away, and identifiers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.loans.settings import DataSettings
from rollcast.data.tables.text import is_among, listing
from rollcast.errors import typed

SAMPLE_ROWS = 150_000
MIN_LOANS = 10  # behind any finding about a value
CERTAIN = 0.97  # no honest feature makes a rare outcome this likely
COVERED = 0.4  # the share of the outcome's loans that must be foretold
BINS = (1, 4, 32)
ID_NAME = re.compile(r"((\b|_)(?i:id|no|nr|number|key|ref|code)|[a-z](Id|ID))$")
LOSS_NAME = re.compile(
    r"\b(lgd|loss given default|severity|recover(y|ies|ed)|(?<!life )stage|staging|ecl"
    r"|provisions?|impairment|allowance)\b"
)


class Outcome(NamedTuple):
    words: str
    rows: np.ndarray  # from which it is foretold
    happens: np.ndarray  # for each of them


def without_loss_columns(panel: Panel, settings: DataSettings) -> tuple[Panel, list[str]]:
    """The panel less the columns that are named as parts of a provision, and a warning if any.

    A PD must not move with the LGD, and a stage follows from the PD.
    """

    def is_loss(name: str) -> bool:
        words = re.sub(r"[\W_\d]+|(?<=[a-z])(?=[A-Z])|\B(?=[A-Z][a-z])", " ", name).lower()
        is_asked_for = is_among(name, [*settings.numeric, *settings.categorical])
        return LOSS_NAME.search(words) is not None and not is_asked_for

    dropped = list(filter(is_loss, (*panel.numeric, *panel.categorical)))
    if not dropped:
        return panel, []
    return panel.without(dropped), [
        f"Left out of the features, being named as an LGD, a recovery or a stage: "
        f"{listing(dropped)}. They can still serve the loss in scoring. data.numeric or "
        f"data.categorical keeps one, and {typed('data.ignore', dropped)} silences this."
    ]


def screen_features(panel: Panel) -> list[str]:
    """One warning for each suspect feature, judged on an even sample of the loans."""
    panel = _sample(panel)
    loans = panel.loan_of(np.arange(panel.rows))
    outcomes = [o for o in _outcomes(panel, loans) if o.happens.any() and o.happens.mean() < 0.8]
    features = panel.numeric | {name: column.codes for name, column in panel.categorical.items()}
    messages = []
    for name, values in features.items():
        text = name in panel.categorical
        remedy = f"leave it out with {typed('data.ignore', [name])}."
        if name in ("age", "remaining_term"):  # these foretell the end of a term by right
            continue
        if _is_identifier(name, values, text, panel):
            messages.append(
                f"{name} looks like an identifier: nearly every loan has its own value. "
                f"If so, {remedy}"
            )
        elif told := next((o for o in outcomes if _foretells(values, text, loans, o)), None):
            messages.append(
                f"{name} gives the outcome away: it tells almost surely that a loan {told.words}. "
                f"Unless it is known by the date of its row, {remedy}"
            )
    return messages


def _sample(panel: Panel) -> Panel:
    chosen = np.arange(0, panel.loans, 1 + panel.rows // SAMPLE_ROWS)
    lengths = np.diff(panel.offsets)[chosen]
    shifts = np.repeat(panel.offsets[chosen] - (np.cumsum(lengths) - lengths), lengths)
    return panel.take(shifts + np.arange(len(shifts)))


def _outcomes(panel: Panel, loans: np.ndarray) -> Iterator[Outcome]:
    moves, transient = panel.moves(), len(panel.space.transient)
    start, end = panel.state[moves], panel.state[moves + 1]
    fate = np.full(panel.loans, UNKNOWN)
    fate[loans[moves[end >= transient]]] = end[end >= transient]
    sound = moves[start == 0]
    for state, name in reversed(list(enumerate(panel.space.names))):
        if name == "matured":
            continue
        # Where the present state alone makes the move likely, a copy of it is no leak.
        usual = np.bincount(start, end == state) > 0.7 * np.bincount(start)
        open_ = (start != state) & ~usual[start]
        yield Outcome(f"will be in {name} next period", moves[open_], end[open_] == state)
        if state >= transient:
            yield Outcome(f"will end in {name}", sound, fate[loans[sound]] == state)


def _foretells(values: np.ndarray, text: bool, loans: np.ndarray, outcome: Outcome) -> bool:
    values, loans, happens = values[outcome.rows], loans[outcome.rows], outcome.happens
    groupings = [values + 1] if text else (_bins(values, happens, count) for count in BINS)
    return any(_separates(groups, loans, happens) for groups in groupings)


def _separates(groups: np.ndarray, loans: np.ndarray, happens: np.ndarray) -> bool:
    """Whether groups in which the outcome is near certain account for much of it."""
    sizes = np.bincount(groups)
    certain = np.bincount(groups, happens) > CERTAIN * sizes
    if not certain.any():
        return False
    # Rows of one loan are no independent evidence, so each loan counts once.
    pairs = np.unique((loans * len(sizes) + groups)[certain[groups]])
    bearers = np.bincount(pairs % len(sizes), minlength=len(sizes))
    base_rate = len(np.unique(loans[happens])) / len(np.unique(loans))
    certain &= (bearers >= MIN_LOANS) & (min(base_rate, happens.mean()) ** bearers < 1e-4)
    foretold = np.unique(loans[certain[groups] & happens])
    return len(foretold) >= COVERED * len(np.unique(loans[happens]))


def _bins(values: np.ndarray, happens: np.ndarray, count: int) -> np.ndarray:
    """Bins that are fine where the outcome occurs. Blanks and the edges get bins of their own."""
    known = values[happens & ~np.isnan(values)]
    levels = np.linspace(0, 1, count + 1)
    edges = np.unique(np.quantile(known, levels, method="lower")) if len(known) else known
    place = np.searchsorted(edges, values) + np.searchsorted(edges, values, side="right")
    return np.where(np.isnan(values), 0, place + 1)


def _is_identifier(name: str, values: np.ndarray, text: bool, panel: Panel) -> bool:
    firsts = values[panel.offsets[:-1]]
    firsts = firsts[firsts != UNKNOWN] if text else firsts[~np.isnan(firsts)]
    distinct = len(np.unique(firsts))
    if distinct < 3 * MIN_LOANS or name == "balance":
        return False
    if text:
        return distinct > 0.6 * len(firsts)
    if (firsts % 1).any():
        return False
    # Amounts are often whole and all different too, but they are neither dense nor of one length.
    serial = np.ptp(firsts) < 2 * len(firsts) or firsts.min() >= max(1e7, firsts.max() / 10)
    named = ID_NAME.search(name) is not None
    return bool(distinct > (0.6 if named else 0.95) * len(firsts) and (named or serial))
