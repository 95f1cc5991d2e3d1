"""What the words and codes in a status column mean."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.loans.prepare.columns import TextColumn
from rollcast.data.loans.settings import DataSettings
from rollcast.data.tables import column_key, listing
from rollcast.data.tables.numbers import scan_numbers
from rollcast.data.tables.text import BLANK_WORDS
from rollcast.errors import InputError
from rollcast.states import StateSpace

CENSORED = -2
SPELLINGS = {
    spelling: meaning
    for meaning, spellings in {
        "performing": "performing current uptodate",
        "default": "default defaulted chargedoff chargeoff writtenoff writeoff foreclosed reo",
        "prepaid": "prepaid prepay prepayment paidoff payoff fullypaid paidinfull repaid",
        "matured": "matured maturity",
        "censored": "censored sold transferred repurchased",
        "unknown": "unknown x xx",
    }.items()
    for spelling in spellings.split()
}
ARREARS = r"(?:dpd|days?|past|due|late|delinquent|overdue|plus|or more|d|[\s_()+>=≥-])*"
YES, NO = ("1", "true", "t", "yes", "y", "f"), ("0", "false", "no", "n")


def read_status(
    column: TextColumn, as_days: bool, settings: DataSettings, space: StateSpace
) -> tuple[np.ndarray, np.ndarray]:
    """For each of the column's codes, its state and whether its arrears reach `default_at`."""
    labels = [_recoded(label, settings.codes) for label in column.labels]
    text = pa.array(labels, pa.string())
    numbers = scan_numbers(text, column.heading, settings, column.places.__getitem__, ".").values
    # Bare numbers in a state column may be months or grades. Only 0, 30, 60 are plainly days.
    bare_days = as_days or (not settings.states and not np.any(numbers % 30 > 0))
    buckets = {days: n for n, name in enumerate(space.transient) if (days := _days(name)) >= 0}
    states, late = np.full(len(labels), UNKNOWN, np.int8), np.zeros(len(labels), bool)
    for code, label in enumerate(labels):
        is_number = not np.isnan(numbers[code])
        state = None if as_days and is_number else _state(label, space)
        days = (numbers[code] if bare_days else np.nan) if is_number else _days(label or "")
        if state is None and as_days and days < 0:
            state = UNKNOWN
        elif state is None and (reached := [start for start in buckets if start <= days]):
            state = buckets[max(reached)]
        elif state is None:
            raise InputError(
                f"{column.cite(code)}, which is none of the states {listing(space.names)}. Map it "
                f"with data.codes, as in data.codes={{{label}:STATE}} (unknown and "
                "censored are also allowed), or list your own states in data.states."
            )
        states[code] = state
        late[code] = days >= settings.default_at and (as_days or not settings.states)
    if late.any() and space.default is None:
        raise InputError("Arrears reach data.default_at. Name the default state in data.default.")
    return states, late


def read_exits(column: TextColumn, settings: DataSettings, space: StateSpace) -> np.ndarray:
    """For each code, the state in which the loan left, CENSORED, or UNKNOWN if it stayed."""
    exits = np.full(len(column.labels), UNKNOWN, np.int8)
    for code, written in enumerate(column.labels):
        label = _recoded(written, settings.exit_codes)
        if label is None or label.lower() in (*BLANK_WORDS, "0", "active", "open"):
            continue
        state = _state(label, space)
        if state is None or state == UNKNOWN:
            raise InputError(
                f"{column.cite(code)}, which is no known exit. Map it to "
                f"{listing([*space.absorbing, 'censored'])} or none with data.exit_codes, as in "
                f"data.exit_codes={{{written}:censored}}."
            )
        exits[code] = UNKNOWN if 0 <= state < len(space.transient) else state
    return exits


def read_flags(column: TextColumn) -> np.ndarray:
    """For each code, whether it says yes. F is the agencies' letter for forbearance."""
    words = [re.sub(r"[.,]0+$", "", (label or "no").lower()) for label in column.labels]
    if "t" in words:
        words = ["no" if word == "f" else word for word in words]
    for code, word in enumerate(words):
        if word not in (*YES, *NO, *BLANK_WORDS):
            raise InputError(f"{column.cite(code)}. Write yes or no, true or false, or 1 or 0.")
    return np.isin(words, YES)


def _recoded(label: str | None, codes: Mapping[Any, str]) -> str | None:
    """The user's translation. YAML turns 01 into 1 and NO into False, so those match too."""
    if label is None or not codes:
        return label
    for same in (str, _loose):
        for code, meaning in codes.items():
            if same(code) == same(label):
                return str(meaning)
    return label


def _loose(label: object) -> str:
    text = " ".join(str(label).casefold().split())
    if whole := re.fullmatch(r"(-?\d{1,15})(\.0*)?", text):
        return str(int(whole[1]))
    return {"no": "false", "off": "false", "yes": "true", "on": "true"}.get(text, text)


def _state(label: str | None, space: StateSpace) -> int | None:
    if label is None:
        return UNKNOWN
    meaning = SPELLINGS.get(column_key(label))
    for same in (str, _loose):
        matches = [n for n, name in enumerate(space.names) if same(name) == same(label)]
        if len(matches) == 1:
            return matches[0]
    if meaning == "unknown" or label.lower() in BLANK_WORDS:
        return UNKNOWN
    if meaning == "censored":
        return CENSORED
    name = space.default if meaning == "default" else meaning
    return space.index(name) if name in space.names else None


def _days(label: str) -> float:
    """The least days past due that `30 DPD`, `60-89` or `90+` stands for, else NaN."""
    if SPELLINGS.get(column_key(label)) == "performing":
        return 0
    pattern = rf"{ARREARS}(\d{{1,4}})(?:\s*(?:[-–_]|to)\s*(\d{{1,4}}))?{ARREARS}"
    found = re.fullmatch(pattern, label.lower()) if len(label) < 40 else None
    if found is None or label.isdigit():
        return np.nan
    least, most = int(found[1]), int(found[2] or found[1])
    if not found[2] and 0 < least < 30:
        return np.nan  # D1 or 2+ may well count months
    return least if least >= 90 or most <= least // 30 * 30 + 30 else np.nan
