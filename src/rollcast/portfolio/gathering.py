"""A scoring's tables, facts and notes, put together as its result."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rollcast.data.macro.series import macro_frame
from rollcast.diagnostics import note
from rollcast.outputs import ResultTables
from rollcast.portfolio.attribution import book_matrices, driver_shares, sample_book
from rollcast.portfolio.intervals import book_intervals, untold
from rollcast.portfolio.scores import HISTORY_SHOWN, PreviousRecord, ScoreRecord, Scores
from rollcast.portfolio.tables import (
    adjustment_table,
    largest_table,
    mean_lgd,
    overview_table,
    portfolio_table,
    reason_table,
    segment_table,
    stage_table,
)
from rollcast.portfolio.totals import Totals
from rollcast.provision.notes import loss_notes
from rollcast.run.saved import Run
from rollcast.scenarios.paths import fingerprint
from rollcast.scoring.notes import (
    scenario_notes,
)
from rollcast.scoring.response import response_note
from rollcast.scoring.scorer import Scorer


def gather_scores(
    run: Run, scorer: Scorer, totals: Totals, parts: ResultTables, known: dict[str, Any]
) -> Scores:
    book, settings, scenarios = scorer.book, scorer.settings, scorer.scenarios
    overview = overview_table(scorer, totals)
    portfolio = portfolio_table(scorer, totals)
    drivers = matrices = intervals = fans = None
    if settings.intervals and book.is_live.any() and run.uncertainty:
        intervals, fans = book_intervals(
            scorer, run.uncertainty, overview, portfolio, totals.ecl_by_stage()
        )
    if settings.explain and len(scenarios) > 1 and book.is_live.any():
        sample = sample_book(scorer)
        drivers, matrices = driver_shares(scorer, sample, overview), book_matrices(scorer, sample)
    states = np.bincount(book.loans.state, minlength=len(run.states))
    facts = {
        "as_of": book.panel.calendar.label(book.as_of),
        "loans": len(book.loans.rows),
        "live_loans": int(book.is_live.sum()),
        "balance": float(np.nansum(book.loans.contract.balance)),
        "mean_lgd": mean_lgd(scorer, totals),
        "loans_by_state": {
            name: int(n) for name, n in zip(run.states.names, states, strict=True) if n
        },
        "simulated": book.panel.simulated or run.provenance.simulated,
        "source": book.panel.source,
        "run": run.folder and str(run.folder),
        "temperature": run.temperature,
        "no_default_warning": run.no_default_warning,
        **known,
        "untold_response": [] if intervals is None else untold(intervals),
        "settings": settings,
        "fingerprints": run.fingerprints()
        | {"scored_loans": book.panel.fingerprint, "scenarios": fingerprint(scenarios)},
    }
    facts["previous"] = facts["previous"] and PreviousRecord(**facts["previous"])
    notes = scenario_notes(scenarios)
    if scorer.severity:
        notes += [
            scorer.severity.describe(),
            *loss_notes(book, settings, run.settings.data.default_at),
        ]
    reasons = reason_table(scorer, totals)
    notes += [response_note(scorer.response)] if scorer.response else []
    for text in notes:
        note("loss_method", text)
    return Scores(
        overview,
        portfolio,
        stage_table(reasons),
        drivers,
        matrices,
        _paths(scorer),
        ecl=float(overview["weight"] @ overview["ecl"]) if "ecl" in overview else None,
        record=ScoreRecord(**facts),
        data_audit=book.audit.with_diagnostics(),
        intervals=intervals,
        fans=fans,
        reasons=reasons,
        segments=segment_table(scorer, totals),
        largest=largest_table(scorer, totals.provisions),
        adjustments=adjustment_table(scorer),
        _parts=parts,
    )


def _paths(scorer: Scorer) -> pd.DataFrame | None:
    """The macro values from two years before as_of to the last month that was used."""
    frames = {}
    for scenario in scorer.scenarios:
        if (macro := scenario.macro) is None:
            return None
        first = max(macro.start, scorer.book.as_of - HISTORY_SHOWN)
        frames[scenario.name] = macro_frame(
            replace(macro, start=first, values=macro.between(first, macro.end))
        )
    return pd.concat(frames, names=["scenario"]).reset_index("scenario").reset_index(drop=True)
