"""Columns of a row per loan that were not known at its start, by their names and by evidence."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.tables import Table, is_among, listing
from rollcast.data.tables.dates import looks_like_date
from rollcast.data.tables.text import distinct_text
from rollcast.diagnostics import warn
from rollcast.errors import InputError, typed

_PAYMENT = r"(pymnts?|payments?|pmts?|pay|instal+ments?)"
LATER = re.compile(
    r"\b(recover\w*|settle\w*|hardship|forbear\w*|deferr\w*|modif\w*|restructur\w*|workout"
    r"|(charged?|chg|write|written) ?offs?|loss(es)?|lgd|ead|repossess\w*|foreclos\w*|liquidat\w*"
    r"|prepaid|paid|repaid|payoff|received|collected|outstanding|remaining|unpaid|overdue|arrears"
    r"|closed|closure|outcome|exit|defaulted|dpd|past due|days (late|delinquent)|late fees?"
    r"|to date|ytd|latest|updated|refreshed|on books?|mob|seasoning|loan age|stage|accrued"
    rf"|(total|last|next|missed|late|cum\w*) {_PAYMENT}|{_PAYMENT} (made|plan)"
    r"|(total|tot) rec|out prncp|collection (fees?|costs?|status|agency)"
    r"|(loan|account|payment|final|delinquency|delinq|default) (status|state|flag|date|reason))\b"
    r"|^(last|next|current|curr?)\b|^(is )?(status|default|bad|target|balance|exit code)$"
)
# Said of the borrower's past, or of the day of the application, whatever else the name holds.
EARLIER = re.compile(
    r"\b(at (orig\w*|appl\w*|start|issue)|prior|previous|prev|before|mths since|num tl"
    r"|employ\w*|job|address|residence)\b"
)
NAMED_AS_LATER = "as their names say that they are known only later"
FEWEST_LOANS = 10  # behind any finding
CERTAIN = 0.9  # no honest feature makes a default this likely
BY_CHANCE = 1e-6  # small enough for hundreds of columns with dozens of values each
SEPARATION = 0.95  # the area under the ROC curve, which application scores do not reach
TIMING = 0.6  # rank correlation with the months lived, beyond what term and start explain
SIGMAS = 5  # by which a correlation must stand out from chance
MANY_VALUES, OWN_VALUES = 50, 0.3  # text with this many values, and this many a loan, is free text
BINS = 20


class Fates(NamedTuple):
    """What became of each loan of a sample."""

    is_open: np.ndarray
    is_default: np.ndarray
    months: np.ndarray  # lived
    given: list[np.ndarray]  # the start and the term, which bound those months by right
    amount: np.ndarray


def is_named_as_later(heading: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", heading)
    words = re.sub(r"[\W_]+", " ", spaced).lower().strip()
    return LATER.search(words) is not None and EARLIER.search(words) is None


def unfit_columns(sample: Table, headings: list[str], fates: Fates) -> dict[str, list[str]]:
    """The headings that must not be features, by the reason why."""
    unfit: dict[str, list[str]] = {}
    for heading in headings:
        if reason := _fault(sample, heading, fates):
            unfit.setdefault(reason, []).append(heading)
    return unfit


def warn_of_left_out(unfit: dict[str, list[str]], reading: LayoutReading) -> None:
    ignored = reading.settings.ignore
    unfit = {why: [n for n in names if not is_among(n, ignored)] for why, names in unfit.items()}
    if parts := [f"{why}: {listing(names, 100)}" for why, names in unfit.items() if names]:
        example = [*reading.settings.keep, next(names[0] for names in unfit.values() if names)]
        warn(
            "uncoded",
            f"{reading.name}: these columns are no features, {'; '.join(parts)}. Keep one that "
            f"was known from the start, as in {typed('data.keep', example)}, or list the features "
            "in data.features.",
        )


def _fault(sample: Table, heading: str, fates: Fates) -> str | None:
    codes, labels = distinct_text(sample.data[heading])
    filled = len(sample) - sample.text(heading).null_count
    if is_named_as_later(heading):
        return NAMED_AS_LATER
    numbers = None
    with suppress(InputError):  # the spool will say what is wrong with them
        values, words = sample.scan(heading)
        numbers = values if len(words) < np.isfinite(values).sum() else None
    if numbers is None and len(labels) > max(MANY_VALUES, OWN_VALUES * filled):
        are_dates = all(looks_like_date(label) for label in labels.drop_null()[:5].to_pylist())
        return "as they hold dates" if are_dates else "as they hold free text or ids"
    if any(_signs_of_hindsight(codes, numbers, fates)):
        return "as they tell how or when loans ended"
    return None


def _signs_of_hindsight(
    codes: np.ndarray, numbers: np.ndarray | None, fates: Fates
) -> Iterator[bool]:
    closed = ~fates.is_open
    if numbers is None:
        yield _makes_certain(codes, fates.is_default)
        return
    with np.errstate(all="ignore"):  # what was paid back shows against what was lent
        share = np.where(fates.amount > 0, numbers / fates.amount, np.nan)
    for values in (numbers, share):
        ranks = _ranks(values)
        yield _makes_certain(np.nan_to_num(1 + ranks * BINS).astype(int), fates.is_default)
        yield _separates(values[closed], fates.is_default[closed])
        for alike in (closed & fates.is_default, closed & ~fates.is_default):
            yield _times(values[alike], fates.months[alike], [own[alike] for own in fates.given])
    # Most such fields are 0 or blank for all but a few loans, which then share a bin.
    is_set = np.nan_to_num(numbers) != 0
    yield _makes_certain(is_set.astype(int), fates.is_default)
    if min(closed.sum(), fates.is_open.sum()) >= FEWEST_LOANS:  # a balance, under any name
        yield is_set[fates.is_open].mean() > SEPARATION > 1 - SEPARATION > is_set[closed].mean()


def _makes_certain(groups: np.ndarray, happens: np.ndarray) -> bool:
    """Whether nearly every loan of some group defaults, where most loans do not."""
    sizes, hits = np.bincount(groups), np.bincount(groups, happens)
    is_rare = happens.mean() < 0.5
    certain = (sizes >= FEWEST_LOANS) & (hits > CERTAIN * sizes)
    return bool(is_rare and (certain & (happens.mean() ** hits < BY_CHANCE)).any())


def _separates(values: np.ndarray, happens: np.ndarray) -> bool:
    ranks, happens = _ranks(values[~np.isnan(values)]), happens[~np.isnan(values)]
    if min(happens.sum(), (~happens).sum()) < FEWEST_LOANS:
        return False
    return bool(0.5 + abs(ranks[happens].mean() - ranks[~happens].mean()) > SEPARATION)


def _times(values: np.ndarray, months: np.ndarray, given: list[np.ndarray]) -> bool:
    """The partial rank correlation of the values and the months lived."""
    known = ~np.isnan(values)
    if known.sum() < 3 * FEWEST_LOANS:
        return False
    design = np.column_stack(
        [np.ones(known.sum()), *(_ranks(np.nan_to_num(own[known])) for own in given)]
    )
    pair = np.column_stack([_ranks(values[known]), _ranks(months[known])])
    left = pair - design @ np.linalg.lstsq(design, pair, rcond=None)[0]
    if left.std(0).min() < 0.05:  # a sixth of the spread of ranks: term and start say it all
        return False
    return bool(abs(np.corrcoef(left.T)[0, 1]) > max(TIMING, min(SIGMAS / len(left) ** 0.5, 0.9)))


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 0 to 1, and NaN for a blank."""
    return pd.Series(values).rank(pct=True).to_numpy()
