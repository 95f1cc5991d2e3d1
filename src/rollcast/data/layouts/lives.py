"""When each loan of a row per loan began, and when and how it was last seen."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rollcast.data.layouts.dated_columns import DatedColumns
from rollcast.data.layouts.idle import warn_idle_setting
from rollcast.data.layouts.lifetime_columns import LifetimeColumns
from rollcast.data.layouts.outcomes import LATE, OBSERVED, OPEN, Outcomes
from rollcast.data.layouts.reading import MONTHS, LayoutReading
from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.tables import Table, listing
from rollcast.diagnostics import warn
from rollcast.errors import typed
from rollcast.state_names import DAYS_A_MONTH, DAYS_NAME

USUAL_LAG = 5  # months: a month to the first missed instalment, and 120 days to the charge-off
FEWEST = 3  # loans behind a doubt
OVERRUN = 3  # times its term, beyond which a loan's life suggests that the term is in years
LONGEST_TERM = 600  # months, beyond which a term is in days
BOOKED_AHEAD = 3  # months by which a loan may start after the file was drawn
OTHER_UNIT = 30  # a balance that is this many times the amount lent, or that small a part
UNDATED, NOT_YET = "loan without a sound start, end or outcome", "loan begun after data.as_of"


class Lives(NamedTuple):
    start: np.ndarray  # float, as are the next two
    term: np.ndarray
    months: np.ndarray  # from the start to the last row, and -1 for a loan that has no rows
    state: np.ndarray  # in the last row, or CENSORED
    is_open: np.ndarray
    owes_todays_balance: np.ndarray  # it is open, and its last row is the month of the file
    findings: dict[str, np.ndarray]  # which loans each applies to


class LifeRules:
    """Is shown every batch, settles the dates and the cut-off, and then gives the lives."""

    def __init__(self, columns: LifetimeColumns, reading: LayoutReading) -> None:
        self.columns, self.reading = columns, reading
        self.outcomes = Outcomes(columns["outcome"], reading)
        self.space = self.outcomes.space
        self.default = (
            self.space.index(self.space.default) if self.space.default else len(self.space)
        )
        lag = reading.settings.default_lag
        self._lag = USUAL_LAG if lag is None else lag
        self._dates = DatedColumns(columns.dates, reading.settings)
        self._past: dict[str, set[int]] = {heading: set() for heading in columns.dates}
        self._any_open, self._latest, self._is_backdated = False, 0.0, False
        self._counts: Counter[str] = Counter()
        self._places: dict[str, str] = {}

    def survey(self, batch: Table) -> None:
        state, columns = self.outcomes.of(batch), self.columns
        is_open = self._stays(state)
        self._any_open |= bool((is_open | (state == OBSERVED)).any())
        for heading in columns.dates:
            codes = self._dates.codes(batch, heading)
            if heading != columns["maturity_date"]:
                # An open loan's end date is one that is planned.
                past = codes[~is_open] if heading == columns["end"] else codes
                self._past[heading].update(np.unique(past).tolist())

    def settle(self) -> None:
        self._dates.settle(ahead=self.columns["maturity_date"])
        past = [self._dates.by_code[heading][list(codes)] for heading, codes in self._past.items()]
        self._latest = float(np.fmax.reduce(np.concatenate(past), initial=0))
        if stated := self.reading.as_of:
            limits = (stated + BOOKED_AHEAD * (n == self.columns["start"]) for n in self._past)
            self._is_backdated = any((m > n).any() for m, n in zip(past, limits, strict=True))

    def of(self, batch: Table) -> Lives:
        columns, state = self.columns, self.outcomes.of(batch)
        start, written, paid, drawn, maturity = (
            self._dates.months(batch, columns[role])
            for role in ("start", "end", "last_payment", "date", "maturity_date")
        )
        term = np.round(columns.written_terms(batch) * (self.reading.settings.factor("term") or 1))
        term = np.where(term > 0, term, maturity - start)
        defaulted = self._dates.months(batch, columns.default_date)
        # A default is final, whatever is paid afterwards.
        is_repaid_later = (defaulted >= start) & (state >= len(self.space.transient))
        is_repaid_later &= (state != self.default) & bool(self.space.default)
        state = np.where(is_repaid_later, self.default, state)
        if days := next(filter(DAYS_NAME.fullmatch, batch.names), None):
            is_late = self._stays(state) & (batch.scan(days).values >= DAYS_A_MONTH)
            state = np.where(is_late, LATE, state)
        stays, defaults = self._stays(state), state == self.default
        stated, is_backdated = self.reading.as_of, self._is_backdated
        cut_off = np.fmin(drawn, stated or np.nan)
        cut_off[np.isnan(cut_off)] = self._latest if self._any_open else np.inf

        first_end = np.fmin(written, defaulted)
        end = np.where(defaults, first_end, written)
        lagged = defaults & np.isnan(end) & bool(columns["last_payment"])
        end = np.where(np.isnan(end) & (state != OBSERVED), paid, end)
        end = np.where(lagged, np.fmax(paid, start) + self._lag, end)  # some never paid at all
        if "matured" in self.space.names:
            end = np.where(
                np.isnan(end) & (state == self.space.index("matured")), start + term, end
            )
        # The file knows of the default, so it came by the month in which the file was drawn.
        hastened = lagged & (end > cut_off) & (not is_backdated)
        outlives = ~stays & ~hastened & (end > cut_off)
        is_open = stays | outlives | ((state == OBSERVED) & ~(end < cut_off))
        months = np.where(is_open, np.inf, np.maximum(end - start, 1))
        months = np.minimum(months, cut_off - start)
        unsound = np.isnan(months) | (state == UNKNOWN) | (~is_open & (end < start))
        findings = {
            UNDATED: unsound,
            NOT_YET: ~unsound & (months < 0),
            "lagged": lagged,
            "hastened": hastened,
            "outlives": outlives & (months >= 0),
            "open": is_open & ~unsound,
            "late": (state == LATE) & ~unsound,
            "open but ended": stays & (first_end >= start) & (first_end < cut_off),
            "defaults": defaults,
            "default when due": defaults & (abs(written - start - term) <= 1) & (end == written),
            "overrun": months > OVERRUN * term,
            "long": term > LONGEST_TERM,
            "within term": ~unsound & (start + term > np.fmin(cut_off, self._latest)),
            "reopened": lagged & outlives,
            "repaid later": is_repaid_later,
            "loans": ~unsound,
        }
        state = np.where(outlives | (state == LATE) | (state == OBSERVED), OPEN, state)
        months = np.where(unsound, -1, months.clip(min=-1))
        return Lives(start, term, months, state, is_open, is_open & (not is_backdated), findings)

    def count(self, batch: Table, lives: Lives) -> None:
        for finding, loans in lives.findings.items():
            if loans.any():
                self._counts[finding] += int(loans.sum())
                self._places.setdefault(finding, batch.place(int(loans.argmax())))

    def compare_amounts(self, lent: np.ndarray, owed: np.ndarray) -> None:
        both = (lent > 0) & (owed > 0)
        self._counts["owing"] += int(both.sum())
        ratios = np.log(owed[both] / lent[both])
        self._counts["other unit"] += int((abs(ratios) > np.log(OTHER_UNIT)).sum())

    def report(self) -> None:
        audit, counts = self.reading.audit, self._counts
        for reason in (UNDATED, NOT_YET):
            audit.rows_read += counts[reason]
            audit.set_aside[reason] += counts[reason]
        audit.recoded["default that the lag put after the cut-off, dated at it"] += counts[
            "hastened"
        ]
        audit.recoded["loan that ended after the cut-off, read as open"] += counts["outlives"]
        audit.recoded["open loan that is late, read as not yet ended"] += counts["late"]
        audit.recoded["loan repaid after its default date, read as default"] += counts[
            "repaid later"
        ]
        if not counts["lagged"]:
            warn_idle_setting(self.reading, "default_lag", "no default is dated by a last payment")
        for doubt in self._doubts():
            warn("uncoded", f"{self.reading.name}: {doubt}")

    def _doubts(self) -> Iterable[str]:
        columns, counts, settings = self.columns, self._counts, self.reading.settings
        if counts[UNDATED]:
            yield (
                f"{counts[UNDATED]:,} loans were left out, the first at {self._places[UNDATED]}: "
                "they have no start, an unknown outcome, or ended with no date or before they "
                "began. Correct them, or name the dates with data.columns.start, data.columns.end "
                "and data.columns.last_payment."
            )
        if counts["lagged"] and settings.default_lag is None:
            yield (
                f"{counts['lagged']:,} defaults are dated only by {columns['last_payment']}, and "
                f"were guessed to come {USUAL_LAG} months after it. Confirm or change that with "
                f"{typed('data.default_lag', USUAL_LAG)}."
            )
        if counts["open"] and settings.as_of is None and not columns["date"]:
            month = MONTHS.label(int(self._latest))
            yield (
                f"{counts['open']:,} open loans were taken to run until {month}, the latest date "
                f"in the file. Give the month in which it was drawn, as in "
                f"{typed('data.as_of', month)}."
            )
        if not columns["outcome"]:
            yield "it has no outcome, so every loan was taken as open. Name data.columns.outcome."
        # In training they are like the loans that defaulted, whose arrears the file does not show.
        if counts["late"] and self.reading.options.like:
            late = [label for label, kind in self.outcomes.meanings.items() if kind == LATE]
            example = typed(
                "data.codes", settings.codes | dict.fromkeys(late[:1], self.space.default)
            )
            yield (
                f"{counts['late']:,} open loans are late ({listing(late) or 'by their days'}), but "
                "lifetimes hold no arrears, so they were taken as up to date and their PD and "
                "stage are too low. Train on a panel"
                + (f", or count them as defaulted, as in {example}." if late else ".")
            )
        if self._is_backdated and (counts["reopened"] or (counts["open"] and columns["balance"])):
            yield (
                f"it holds dates up to {MONTHS.label(int(self._latest))}, so it was read as it "
                f"stood at data.as_of={settings.as_of}: open loans have their scheduled balance, "
                "and defaults that the lag puts later are still open. If the file was drawn in "
                "that month, correct the later dates."
            )
        is_closed = not (counts["open"] or self.reading.options.like)
        if is_closed and counts["within term"] >= max(10 * FEWEST, counts["loans"] / 4):
            yield (
                f"no loan is open, though {counts['within term']:,} would still be within their "
                "term. If open loans were left out, default and prepayment rates are far too high: "
                "add them, or keep only loans whose term has run out."
            )
        if counts["other unit"] > counts["owing"] / 2:
            yield (
                f"{columns['balance']} and {columns['amount']} seem to be in different units. Set "
                f"data.scale.balance, or data.scale.{columns['amount']}, to the factor."
            )
        if counts["long"] > counts["loans"] / 2 and not settings.factor("term"):
            yield (
                f"most terms are over {LONGEST_TERM} months. If they are in days, set "
                "data.scale.term=0.03285; if not, confirm with data.scale.term=1."
            )
        if counts["open but ended"]:
            yield (
                f"{counts['open but ended']:,} loans have a past end or default date but "
                f"no outcome, the first at {self._places['open but ended']}, and were taken as "
                "open. Map their outcome with data.codes. If the date is that of the last "
                "payment, name it in data.columns.last_payment."
            )
        if counts["default when due"] >= max(FEWEST, counts["defaults"] / 2):
            yield (
                f"most defaults end just as their term does, so {columns['end']} looks like the "
                f"planned end. If so, set {typed('data.columns.maturity_date', columns['end'])} "
                "and name the real one in data.columns.end or data.columns.last_payment."
            )
        if counts["overrun"] >= max(FEWEST, counts["loans"] / 4) and not settings.factor("term"):
            yield (
                f"{counts['overrun']:,} loans last over {OVERRUN} times their term. If it is in "
                f"years, set {typed('data.scale.term', 12)}; if not, confirm with "
                "data.scale.term=1."
            )

    def _stays(self, state: np.ndarray) -> np.ndarray:
        is_live = (state >= OPEN) & (state < len(self.space.transient))
        return is_live | (state == LATE)
