"""From a run, a tape and settings to a Scorer, with every warning that the user should see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from rollcast.data.macro.series import Macro
from rollcast.data.tables import Source
from rollcast.devices import CPU
from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.features.economy import lookahead
from rollcast.markov.discrete.chain import absorption
from rollcast.markov.discrete.counts import allowed_mask
from rollcast.options import Options, with_options
from rollcast.portfolio.totals import Totals
from rollcast.processes import Processes
from rollcast.progress import progress_bar
from rollcast.provision.notes import warn_of_gaps
from rollcast.run.reading import Reading, read_like
from rollcast.run.saved import Run
from rollcast.scenarios.paths import Scenario, build_scenarios, range_warnings
from rollcast.scoring.book import Book
from rollcast.scoring.notes import note_blind_spots, note_guesses, note_unusual_loans
from rollcast.scoring.pricing import choose_severity, priced
from rollcast.scoring.response import caution_message, cautions, read_response
from rollcast.scoring.scorer import Scorer, Sink, plan_loans
from rollcast.scoring.settings import ScoreSettings


@dataclass(frozen=True)
class ScoreInputs:
    """What a call was given beside its run and its settings."""

    loans: Source
    macro: Source | None
    data: Options
    macro_options: Options
    paths: Mapping[str, Any]  # the arguments of build_scenarios
    device: torch.device = CPU

    def read(self, run: Run, settings: ScoreSettings) -> Reading:
        return read_like(
            run, self.loans, self.macro, self.data, self.macro_options, settings.named_columns
        )

    def scenarios(
        self, run: Run, book: Book, history: Macro | None, settings: ScoreSettings
    ) -> list[Scenario]:
        """Long enough for the longest of the loans."""
        model, space = run.model, run.states
        if space.default is None:
            raise InputError(
                "This run has no default state to score. Train it with data.default=NAME."
            )
        plan = plan_loans(model, book.loans, settings)
        if plan.whole_life.any():
            absorption(
                allowed_mask(space).double(), space
            )  # refuses forbidden moves that trap loans
        last = book.as_of + int(plan.ends.max()) * book.panel.calendar.step
        last += lookahead(model.settings.whole_path)
        last += settings.collateral.sale_months * (settings.severity == "collateral")
        options = with_options(run.settings.macro, self.macro_options, "macro")
        return build_scenarios(
            history, book.as_of, last, run.macro_means, settings=options, **self.paths
        )

    def scorer(
        self, run: Run, book: Book, scenarios: Sequence[Scenario], settings: ScoreSettings
    ) -> Scorer:
        first, severity = scenarios[0].macro, None
        response = read_response(settings.response, first) if settings.response else None
        for adjustment in settings.adjustments:
            adjustment.check(book.panel)
        if settings.has_loss:
            severity = choose_severity(
                run, book, settings, [scenario.name for scenario in scenarios]
            )
            book = priced(book, settings, severity, first)
        default_at = run.settings.data.default_at
        return Scorer(
            run.model, book, scenarios, settings, default_at, self.device, response, severity
        )

    def review(self, run: Run, scorer: Scorer) -> dict[str, list[str]]:
        """Warn of whatever takes the model beyond its training data.

        Gives the variables that each scenario stresses on little evidence.
        """
        book, settings, scenarios = scorer.book, scorer.settings, scorer.scenarios
        has_tables, drivers = bool(self.paths["scenarios"]), run.model.features.drivers
        if self.paths["redate"] and not has_tables:
            warn("uncoded", "redate has no effect here: there are no scenario tables to move.")
        if scorer.response and len(scenarios) == 1:
            warn(
                "uncoded",
                "response has no effect here: it acts on departures from the first scenario.",
            )
        stated = scorer.response.factors if scorer.response else {}
        if thin := cautions(scenarios, has_tables, drivers, stated, book.as_of):
            warn("uncoded", caution_message(thin, drivers))
        if settings.has_loss:
            warn_of_gaps(book, settings)
        note_guesses(book, run, settings, (self.data or {}).get("days_late", ()))
        note_unusual_loans(book, run.model.features.columns)
        note_blind_spots(book, run, settings)
        if run.macro:
            seen = run.provenance.first_month, run.provenance.last_month
            unlearnt = [
                *stated,
                *(driver.variable for driver in drivers if driver.has_little_evidence),
            ]
            learnt = [name for name in run.macro.names if name not in unlearnt]
            found: dict[str, list[str]] = {}
            for scenario in scenarios:
                for message in range_warnings(scenario, run.macro, learnt, *seen, book.as_of):
                    found.setdefault(message, []).append(scenario.name)
            for message, names in found.items():
                warn("uncoded", f"Scenario{'s' * (len(names) > 1)} {', '.join(names)}: {message}")
        return thin


def score_shared(
    processes: Processes, shown: bool, scorer: Scorer, title: str, sink: Sink | None = None
) -> Totals:
    """Each process scores its run of the loans, and all get the whole book's totals."""
    loans = scorer.book.loans
    edges = np.linspace(0, len(loans.rows), processes.size + 1).astype(int)
    mine = loans.pick(slice(*edges[processes.rank : processes.rank + 2]))
    with progress_bar(title, len(mine.rows), "loans", shown and processes.rank == 0) as bar:
        own = scorer.score(mine, sink, bar.update) if len(mine.rows) else None
    return Totals.joined([totals for totals in processes.gather(own) if totals])
