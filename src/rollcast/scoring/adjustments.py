"""Adjustments to the model: factors on the odds of some transitions, for all loans or some."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rollcast.data.loans.panel import Category, Panel
from rollcast.data.loans.segments import BLANK, are_dates, segment_name, values_at
from rollcast.data.macro.regions import region_key
from rollcast.data.tables import listing
from rollcast.diagnostics import warn
from rollcast.errors import InputError, from_text
from rollcast.forecast.response import MOST_LOG_ODDS, falling_behind
from rollcast.states import StateSpace, late_states, paying_states, payoff_states

EXAMPLE = "adjust={floods:{default:1.5,where:{region:north}}}"
MOVES = ("default", "falling_behind", "cure", "prepayment")
KEYS = (*MOVES, "where", "reason")
BOUNDS = {"min": "from", "max": "up to"}


@dataclass(frozen=True)
class Adjustment:
    name: str
    factors: dict[str, float]
    where: dict[str, Any]  # by column: a list of values, or a mapping with BOUNDS
    reason: str

    def covers(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        is_in = np.ones(len(rows), bool)
        for column, wanted in self.where.items():
            is_in &= self._matches(panel, rows, column, wanted)
        return is_in

    def check(self, panel: Panel) -> None:
        """Refuse a transition that cannot happen, and a condition that cannot be evaluated."""
        for move in self.factors:
            if not moves_of(panel.space, move).any():
                raise InputError(
                    f"Adjustment {self.name!r} has {move}, but the run's states allow no such "
                    f"move. They are {', '.join(panel.space.names)}."
                )
        self.covers(panel, np.zeros(1, int))

    def warn_if_unfounded(self, panel: Panel, live: np.ndarray, trained: np.ndarray | None) -> None:
        """`live` are the book's rows, and `trained` the counts of the run's transitions."""
        title = f"Adjustment {self.name!r}"
        misses = []
        for column, wanted in self.where.items():
            values = values_at(panel, self._column(panel, column), np.zeros(1, int))
            if isinstance(values, Category):
                known = {*map(_key, values.labels), BLANK}
                misses += [
                    f"{title}: no loan has the {column} {str(value)!r}. The tape has "
                    f"{listing(list(values.labels))}."
                    for value in wanted
                    if _key(value) not in known
                ]
        if not misses and not self.covers(panel, live).any():
            misses = [f"{title} covers no live loan."]
        for message in misses:
            warn("adjustment_misses_loans", message, "Check its where.")
        for move, factor in self.factors.items():
            if (
                trained is not None
                and factor != 1
                and not (trained * moves_of(panel.space, move)).any()
            ):
                warn(
                    "adjustment_of_unseen_transition",
                    f"{title} scales {move}, which training never saw. Its effect rests on a prior "
                    "alone.",
                    "Adjust another kind of transition.",
                )

    def describe(self) -> tuple[str, str]:
        """What it does, and to which loans."""
        factors = [f"{move.replace('_', ' ')} × {by:g}" for move, by in self.factors.items()]
        conditions = []
        for column, wanted in self.where.items():
            if isinstance(wanted, list):
                conditions.append(f"{column} {' or '.join(map(str, wanted))}")
            else:
                bounds = [
                    f"{words} {wanted[key]}" for key, words in BOUNDS.items() if key in wanted
                ]
                conditions.append(" ".join([column, *bounds]))
        return ", ".join(factors), " and ".join(conditions) or "all loans"

    def _column(self, panel: Panel, column: str) -> str:
        return segment_name(panel, column, f"Adjustment {self.name!r}")

    def _matches(self, panel: Panel, rows: np.ndarray, column: str, wanted: Any) -> np.ndarray:
        values = values_at(panel, self._column(panel, column), rows)
        where = f"Adjustment {self.name!r} has {column}:{wanted}"
        if isinstance(values, Category):
            return _among_labels(values.labels, wanted, where)[values.codes]
        listed = [*wanted.values()] if isinstance(wanted, dict) else wanted
        try:
            # In the column's own precision, or a rate of 4.1 would not equal itself.
            numbers = np.array([np.nan if v == BLANK else v for v in listed], values.dtype)
        except (TypeError, ValueError):
            raise InputError(
                f"{where}, but that column holds numbers. Give numbers, or {{min:0,max:80}}."
            ) from None
        if isinstance(wanted, list):
            return np.isin(values, numbers) | (np.isnan(values) & (BLANK in wanted))
        bounds = dict(zip(wanted, numbers, strict=True))
        return (values >= bounds.get("min", -np.inf)) & (values <= bounds.get("max", np.inf))


def parse_adjustments(written: Mapping[str, Any]) -> list[Adjustment]:
    """By name. Factors that stand outside any name are one adjustment, called `adjustment`."""
    named = {n: v for n, v in written.items() if n not in KEYS and isinstance(v, Mapping)}
    if bare := {name: value for name, value in written.items() if name not in named}:
        named = {"adjustment": bare} | named
    return [_parse(str(name), entry) for name, entry in named.items()]


def _parse(name: str, entry: Mapping[str, Any]) -> Adjustment:
    if unknown := [str(key) for key in entry if key not in KEYS]:
        raise InputError(
            f"adjust has {unknown[0]!r}, but an adjustment takes {', '.join(KEYS)}, as in "
            f"{EXAMPLE}. Put double quotes around text that holds a comma or a colon."
        )
    factors = {move: from_text(entry[move]) for move in MOVES if move in entry}
    if not factors:
        raise InputError(f"Adjustment {name!r} has no factor. Write it like {EXAMPLE}.")
    for move, factor in factors.items():
        if type(factor) not in (int, float) or not 0 < factor < math.inf:
            raise InputError(
                f"Adjustment {name!r} has {move}:{factor}. Give a factor above 0, such as 1.2 for "
                "odds that are a fifth higher."
            )
    where = entry.get("where") or {}
    if not isinstance(where, Mapping) or any(
        wanted in ([], {}) or (isinstance(wanted, Mapping) and set(wanted) - set(BOUNDS))
        for wanted in where.values()
    ):
        raise InputError(
            f"Adjustment {name!r} has where:{where}. Give each column a value, a list or bounds: "
            "where:{product:[card,loan],ltv:{min:80,max:100}}."
        )
    conditions = {str(c): v if isinstance(v, list | dict) else [v] for c, v in where.items()}
    return Adjustment(name, factors, conditions, str(entry.get("reason") or ""))


def _among_labels(labels: Sequence[str], wanted: Any, where: str) -> np.ndarray:
    """For each label and then the blank. A value is matched loosely only if no label equals it."""
    if isinstance(wanted, list):
        known = [*labels, BLANK]
        exact, loose = {str(v) for v in wanted}, {_key(v) for v in wanted if str(v) not in known}
        return np.array([label in exact or _key(label) in loose for label in known])
    low, high = str(wanted.get("min", "0000")), str(wanted.get("max", "9999"))
    if not are_dates(labels) or not all(re.fullmatch(r"\d{4}(-\d\d){0,2}", v) for v in (low, high)):
        raise InputError(
            f"{where}, but that column is text. List its labels. For dates, bounds work if they "
            "and the column are written like 2018-01; vintage takes years."
        )
    return np.array([*(label >= low and label[: len(high)] <= high for label in labels), False])


def _key(label: object) -> str:
    """Labels match as regions do, whatever their case and leading zeros."""
    return BLANK if label is None else region_key(str(label))


def moves_of(space: StateSpace, kind: str) -> np.ndarray:
    """[transient, K]: 1 for the moves of this kind."""
    if kind == "falling_behind":
        return falling_behind(space)
    moves = np.zeros((len(space.transient), len(space)))
    if kind == "cure":
        moves[np.ix_(late_states(space), paying_states(space))] = 1
    else:
        ends = [str(space.default)] if kind == "default" else payoff_states(space)
        moves[:, np.isin(space.names, ends)] = 1
    return moves


def log_odds(adjustments: Sequence[Adjustment], panel: Panel, rows: np.ndarray) -> np.ndarray:
    """[transient × K, rows]. Where adjustments overlap, their factors multiply."""
    total = np.zeros((len(panel.space.transient) * len(panel.space), len(rows)))
    for adjustment in adjustments:
        factors = adjustment.factors.items()
        shifts = sum(math.log(factor) * moves_of(panel.space, kind) for kind, factor in factors)
        total += np.outer(shifts, adjustment.covers(panel, rows))
    return total.clip(-MOST_LOG_ODDS, MOST_LOG_ODDS).astype(np.float32)
