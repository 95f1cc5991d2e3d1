"""Scoring today's book as an earlier result would have, to tell why the provision moved."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from rollcast.api.scorers import ScoreInputs
from rollcast.diagnostics import deferred, warn
from rollcast.errors import InputError
from rollcast.portfolio.totals import Provisions, Totals
from rollcast.provision.earlier import EarlierResult, is_same_outlook
from rollcast.provision.movement import ABSENT, movement_table, opening_of, places_in, positions
from rollcast.run.reading import open_on_device, with_repayment
from rollcast.run.saved import Run
from rollcast.scoring.book import select_book
from rollcast.scoring.scorer import Scorer

REMAINDER = "stage transfers and other remeasurement"
IDS_AT_ONCE = 1 << 16


class Comparer:
    """Checks the earlier result at once, and is later given today's provisions."""

    def __init__(
        self,
        earlier: EarlierResult,
        earlier_run: Run | str | Path | None,
        opened: Run,
        run: Run,
        inputs: ScoreInputs,
        scorer: Scorer,
    ) -> None:
        """`opened` is today's `run` before the settings changed its schedule."""
        self.earlier, self.run, self.inputs, self.scorer = earlier, run, inputs, scorer
        book, then, self.notes = scorer.book, earlier.facts["as_of"], list[str]()
        calendar = book.panel.calendar
        if calendar.parse(then, f"{earlier.name}: as_of") > book.as_of:
            raise InputError(
                f"{earlier.name} is of {then}, which is after as_of={calendar.label(book.as_of)}. "
                "Give the earlier result as previous."
            )
        self.is_same_book = (then, earlier.facts["fingerprints"]["scored_loans"]) == (
            calendar.label(book.as_of),
            book.panel.fingerprint,
        )
        self.changes = ["the run"] * (not self._is_earlier(run))
        self.changes += earlier.changed_settings(
            scorer.settings, [own.name for own in scorer.scenarios]
        )
        self.earlier_run = self._find_run(earlier_run, opened)
        self.opening = opening_of(book, earlier)
        if (self.opening.held.stage == ABSENT).all():
            warn(
                "uncoded",
                f"No loan of {earlier.name} is on today's book, so the movement shows them all as "
                "gone, and today's as new. Check that it is the same book, with the same ids.",
            )

    def movement(
        self, closing: Provisions, score: Callable[[Scorer, str], Totals]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The table, and what a reader must know of it."""
        unseparated = {}
        under_old_outlook = closing
        with deferred():  # today's scoring has given the warnings
            try:
                if scorer := self._with_old_outlook():
                    under_old_outlook = score(scorer, "With the earlier outlook").provisions
                has_outlook = True
            except InputError as error:
                unseparated["economic outlook"], has_outlook = str(error), False
            as_before = under_old_outlook
            try:
                if self.changes and self.is_same_book and has_outlook:
                    as_before = self.opening.held
                elif self.changes:
                    as_before = self._as_before(under_old_outlook, has_outlook, score)
            except InputError as error:
                unseparated["run or settings"] = str(error)
        notes = [f"Changed since then: {', '.join(self.changes)}."] * bool(self.changes)
        notes += [
            f"The step '{step}' cannot be separated, and is part of {REMAINDER}. {why}"
            for step, why in unseparated.items()
        ]
        facts = {
            "as_of": self.earlier.facts["as_of"],
            "weighted_ecl": self.earlier.ecl,
            "fingerprints": self.earlier.facts["fingerprints"],
            "changed": self.changes,
            "not_separated": list(unseparated),
            "notes": notes + self.notes + self.opening.notes,
        }
        return movement_table(self.opening, as_before, under_old_outlook, closing), facts

    def _with_old_outlook(self) -> Scorer | None:
        today = self.scorer
        outlook = self.earlier.outlook(today.scenarios)
        if is_same_outlook(outlook, today.scenarios):
            return None
        lgd = today.settings.lgd_by([scenario.name for scenario in today.scenarios])
        settings = replace(today.settings, by=[], lgd=lgd)
        if isinstance(lgd, dict) and set(lgd) != set(self.earlier.weights):
            then = self.earlier.settings
            settings = replace(
                settings, lgd=then.lgd, severity=then.severity, collateral=then.collateral
            )
            self.notes.append("The LGDs belong to other scenarios now, so they count as outlook.")
        return self.inputs.scorer(self.run, today.book, outlook, settings)

    def _as_before(
        self, later: Provisions, has_outlook: bool, score: Callable[[Scorer, str], Totals]
    ) -> Provisions:
        """A loan that the earlier run would not score keeps its `later` provision."""
        if self.earlier_run is None:
            where = self.earlier.facts["run"]
            fate = f"is no longer in {where}" if where else "was not saved"
            raise InputError(f"The earlier run {fate}. Give it in previous_run.")
        today = self.scorer.book
        as_of = today.panel.calendar.label(today.as_of)
        settings = replace(
            self.earlier.settings, as_of=as_of, by=[], tile=self.scorer.settings.tile
        )
        run = with_repayment(self.earlier_run, settings)
        inputs = self.inputs
        if run.macro is None:
            inputs = replace(inputs, macro=None, macro_options=None, paths={})
        run, panel, history = inputs.read(run, settings)
        book = select_book(panel, settings, run.model.features.repayment)
        scenarios = inputs.scenarios(run, book, history, settings)
        scenarios = self.earlier.outlook(scenarios) if has_outlook else scenarios
        scorer = inputs.scorer(run, book, scenarios, settings)
        found = score(scorer, "With the earlier run and settings").provisions
        stage, ecl = later.stage.copy(), later.ecl.copy()
        for first in range(0, len(found.ecl), IDS_AT_ONCE):
            part = slice(first, first + IDS_AT_ONCE)
            place = places_in(
                today, positions(book.ids(book.loans.rows[part]), today.panel.loan_ids)
            )
            stage[place[place >= 0]], ecl[place[place >= 0]] = (v[part][place >= 0] for v in found)
        return Provisions(stage, ecl)

    def _find_run(self, given: Run | str | Path | None, opened: Run) -> Run | None:
        """Today's, or the one given or recorded, if its fingerprints are the earlier ones."""
        temperature, recorded = self.earlier.facts["temperature"], self.earlier.facts["run"]
        if given is not None:
            if not self._is_earlier(run := open_on_device(given, "cpu", temperature)):
                raise InputError(
                    f"previous_run is not the run behind {self.earlier.name}: their "
                    "fingerprints differ."
                )
            return run
        places: list[Run | Path] = [opened, *[Path(recorded or "")] * bool(recorded)]
        if recorded and (folder := self.earlier.parts.folder):
            places.append(folder.parent / recorded)
        for place in places:
            with suppress(InputError):
                if self._is_earlier(run := open_on_device(place, "cpu", temperature)):
                    return run
        return None

    def _is_earlier(self, run: Run) -> bool:
        return run.fingerprints().items() <= self.earlier.facts["fingerprints"].items()
