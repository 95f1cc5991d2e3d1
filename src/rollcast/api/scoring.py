"""Scoring a book, and looking up one of its loans."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, fields, replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import torch

from rollcast import outputs
from rollcast.api.arguments import checked
from rollcast.api.inputs import open_on_device, read_like, with_repayment
from rollcast.api.options import Options, with_options
from rollcast.data.loans.panel import Panel
from rollcast.data.macro.series import Macro, macro_frame
from rollcast.data.tables import Source
from rollcast.devices import CPU, choose_devices, own_device
from rollcast.errors import InputError, warn
from rollcast.features.economy import lookahead
from rollcast.loss.settings import CollateralSettings
from rollcast.markov.chain import absorption
from rollcast.markov.counts import allowed_mask
from rollcast.outputs import ResultTables
from rollcast.processes import Processes, is_first_process
from rollcast.progress import progress_bar
from rollcast.report.score_page import write_score_report
from rollcast.run.saved import NO_RESIDUALS, Run
from rollcast.scenarios.paths import Sources, Weights, build_scenarios, fingerprint, range_warnings
from rollcast.scoring.attribution import book_matrices, driver_shares, sample_book
from rollcast.scoring.book import Book, select_book
from rollcast.scoring.intervals import book_intervals, untold
from rollcast.scoring.lookup import LoanView, view_loan
from rollcast.scoring.loss_notes import loss_notes, warn_of_gaps
from rollcast.scoring.notes import (
    note_blind_spots,
    note_guesses,
    note_unusual_loans,
    scenario_notes,
)
from rollcast.scoring.portfolio import (
    mean_lgd,
    overview_table,
    portfolio_table,
    reason_table,
    stage_table,
)
from rollcast.scoring.pricing import choose_severity, priced
from rollcast.scoring.response import caution_message, cautions, read_response, response_note
from rollcast.scoring.scorer import Scorer, Totals, plan_loans
from rollcast.scoring.scores import Scores, write_scores
from rollcast.scoring.settings import ScoreSettings


@checked
def score(
    run: Run | str | Path,
    loans: Source,
    macro: Source | None = None,
    *,
    as_of: str | None = None,
    horizon: int | None = None,
    curves: bool = False,
    scenarios: Sources | None = None,
    shocks: Options = None,
    weights: Weights | None = None,
    redate: bool = False,
    response: Options = None,
    lgd: float | str | Sequence[float | str] | Mapping[str, float | str] | None = None,
    severity: str | None = None,
    collateral: Options = None,
    repayment: str | None = None,
    amortisation_term: str | None = None,
    interest_only_term: str | None = None,
    limit: str | bool | None = None,
    ccf: float | str | None = None,
    cancellable: bool | str | None = None,
    discount: bool | str | None = True,
    standard: str = ScoreSettings.standard,
    origination_pd: str | None = None,
    pd_rise: float = ScoreSettings.pd_rise,
    staging: str = ScoreSettings.staging,
    low_risk: float | None = None,
    pd_limit: float | None = None,
    stage_floor: str | bool | None = None,
    forbearance: bool | None = None,
    probation_2: int | None = None,
    probation_3: int | None = None,
    probation_forborne: int | None = None,
    explain: bool = True,
    intervals: bool = False,
    temperature: float | None = None,
    data: Options = None,
    macro_options: Options = None,
    device: str = "auto",
    devices: int | str | Sequence[int] = 1,
    tile: int | None = None,
    progress: bool = False,
    out: str | Path | None = None,
) -> Scores:
    """Forecast every loan on the book at `as_of` under each scenario. See docs/scoring.md.

    With `out`, results are written there as they are made, and memory does not grow with the book.
    """
    given: dict[str, Any] = dict(locals()) | {"response": dict(response or {})}
    given["collateral"] = with_options(CollateralSettings(), collateral, "collateral")
    settings = ScoreSettings(**{entry.name: given[entry.name] for entry in fields(ScoreSettings)})
    chosen = choose_devices(device, devices)
    run = with_repayment(open_on_device(run, "cpu", temperature), settings)
    settings.warn_of_idle()
    if intervals and run.residuals is None:
        raise InputError(f"intervals=true cannot be given. {NO_RESIDUALS}")
    panel, history = read_like(
        run,
        loans,
        macro,
        data,
        macro_options,
        settings.loss_columns,
        settings.code_columns,
        settings.share_columns,
    )
    book = select_book(panel, settings, run.model.features.repayment)
    paths = {"scenarios": scenarios, "shocks": shocks, "weights": weights, "redate": redate}
    scorer, thin = _scorer(
        run, book, history, settings, paths, data, macro_options, own_device(chosen)
    )
    if out is None and len(chosen) > 1:
        raise InputError("Several processes hand over their results through a folder. Give out.")
    processes = Processes(chosen)
    is_writing = out is not None and processes.rank == 0
    with outputs.staged(str(out), "score") if is_writing else nullcontext() as stage:
        parts = ResultTables(processes.gather(stage)[0], processes.rank)
        edges = np.linspace(0, len(book.loans.rows), processes.size + 1).astype(int)
        mine = scorer.book.loans.pick(slice(*edges[processes.rank : processes.rank + 2]))
        with progress_bar(
            "Scoring", len(mine.rows), "loans", progress and processes.rank == 0
        ) as bar:
            totals = reduce(add, processes.gather(scorer.score(mine, parts.add, bar.update)))
        if processes.rank:
            raise SystemExit(0)  # a further process, whose work is done
        scores = _scores(run, scorer, totals, parts, thin)
        if stage:
            write_scores(scores, stage)
            write_score_report(scores, run, stage)
    parts.folder = None if out is None else Path(out).expanduser().absolute()
    return scores


@checked
def look_up(
    run: Run | str | Path,
    loans: Source,
    loan_id: str,
    macro: Source | None = None,
    *,
    as_of: str | None = None,
    horizon: int | None = None,
    scenarios: Sources | None = None,
    shocks: Options = None,
    redate: bool = False,
    response: Options = None,
    temperature: float | None = None,
    data: Options = None,
    macro_options: Options = None,
) -> LoanView:
    """One loan's curve, mean matrix and fundamental matrix, as `score` would compute them."""
    run = open_on_device(run, "cpu", temperature)
    panel, history = read_like(run, loans, macro, data, macro_options, to_score=())
    as_of = as_of or panel.calendar.label(int(panel.month.max()))
    settings = ScoreSettings(as_of=as_of, horizon=horizon, response=dict(response or {}))
    book = select_book(_one_loan(panel, str(loan_id)), settings, run.model.features.repayment)
    paths = {"scenarios": scenarios, "shocks": shocks, "redate": redate}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No weights were given")
        return view_loan(
            _scorer(run, book, history, settings, paths, data, macro_options)[0], run.uncertainty
        )


def _one_loan(panel: Panel, loan_id: str) -> Panel:
    position = pc.index(panel.loan_ids, loan_id).as_py()
    if position < 0:
        example = panel.loan_ids[0].as_py()
        raise InputError(f"{panel.source} has no loan {loan_id!r}. Ids are text, like {example!r}.")
    return replace(
        panel.loan_range(position, position + 1), source=f"Loan {loan_id} of {panel.source}"
    )


def _scorer(
    run: Run,
    book: Book,
    history: Macro | None,
    settings: ScoreSettings,
    paths: Mapping[str, Any],
    data: Options,
    macro_options: Options,
    device: torch.device = CPU,
) -> tuple[Scorer, dict[str, list[str]]]:
    """Build the scenarios, and warn of whatever takes the model beyond its training data.

    With the scorer come the variables that each scenario stresses on little evidence.
    """
    model, space = run.model, run.states
    if space.default is None:
        raise InputError("This run has no default state to score. Train it with data.default=NAME.")
    plan = plan_loans(model, book.loans, settings)
    if plan.whole_life.any():
        absorption(allowed_mask(space).double(), space)  # refuses forbidden moves that trap loans
    last = book.as_of + int(plan.ends.max()) * book.panel.calendar.step
    last += lookahead(model.settings.whole_path)
    last += settings.collateral.sale_months * (settings.severity == "collateral")
    macro_settings = with_options(run.settings.macro, macro_options, "macro")
    scenarios = build_scenarios(
        history, book.as_of, last, run.macro_means, settings=macro_settings, **paths
    )
    if paths["redate"] and not paths["scenarios"]:
        book.audit.warn("redate has no effect here: there are no scenario tables to move.")
    response = read_response(settings.response, scenarios[0].macro) if settings.response else None
    if response and len(scenarios) == 1:
        book.audit.warn(
            "response has no effect here: it acts on departures from the first scenario."
        )
    stated, drivers = response.factors if response else {}, model.features.drivers
    thin = cautions(scenarios, bool(paths["scenarios"]), drivers, stated, book.as_of)
    if thin:
        book.audit.warn(caution_message(thin, drivers))
    severity = None
    if settings.has_loss:
        severity = choose_severity(run, book, settings, [scenario.name for scenario in scenarios])
        book = priced(book, settings, severity, scenarios[0].macro)
        warn_of_gaps(book, settings)
    note_guesses(book, run, settings, (data or {}).get("days_late", ()))
    note_unusual_loans(book, model.features.columns)
    note_blind_spots(book, run, settings)
    if run.macro:
        seen = run.provenance.first_month, run.provenance.last_month
        unlearnt = [*stated, *(driver.variable for driver in drivers if driver.is_thin)]
        learnt = [name for name in run.macro.names if name not in unlearnt]
        for scenario in scenarios:
            for message in range_warnings(scenario, run.macro, learnt, *seen, book.as_of):
                book.audit.warn(message)
    for message in book.audit.warnings if is_first_process() else []:
        warn(message)
    return Scorer(
        model, book, scenarios, settings, run.settings.data.default_at, device, response, severity
    ), thin


def _scores(
    run: Run, scorer: Scorer, totals: Totals, parts: ResultTables, thin: dict[str, list[str]]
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
        "balance": float(np.nansum(book.loans.balance)),
        "mean_lgd": mean_lgd(scorer, totals),
        "loans_by_state": {
            name: int(n) for name, n in zip(run.states.names, states, strict=True) if n
        },
        "simulated": book.panel.simulated or run.provenance.simulated,
        "source": book.panel.source,
        "run": run.folder and str(run.folder),
        "temperature": run.temperature,
        "no_default_warning": run.no_default_warning,
        "little_evidence": thin,
        "untold_response": [] if intervals is None else untold(intervals),
        "settings": asdict(settings),
        "fingerprints": run.fingerprints()
        | {"scored_loans": book.panel.fingerprint, "scenarios": fingerprint(scenarios)},
    }
    notes = scenario_notes(scenarios)
    if scorer.severity:
        notes += [
            scorer.severity.describe(),
            *loss_notes(book, settings, run.settings.data.default_at),
        ]
    reasons = reason_table(scorer, totals)
    notes += [response_note(scorer.response)] if scorer.response else []
    return Scores(
        overview,
        portfolio,
        stage_table(reasons),
        drivers,
        matrices,
        _paths(scorer),
        ecl=float(overview["weight"] @ overview["ecl"]) if "ecl" in overview else None,
        facts=facts | {"warnings": book.panel.audit.warnings + book.audit.warnings},
        notes=notes,
        audit=book.audit.to_dict() | {"loans_scored": len(book.loans.rows)},
        intervals=intervals,
        fans=fans,
        reasons=reasons,
        _parts=parts,
    )


def _paths(scorer: Scorer) -> pd.DataFrame | None:
    """The macro values from two years before as_of to the last month that was used."""
    frames = {}
    for scenario in scorer.scenarios:
        if (macro := scenario.macro) is None:
            return None
        first = max(macro.start, scorer.book.as_of - 24)
        frames[scenario.name] = macro_frame(
            replace(macro, start=first, values=macro.between(first, macro.end))
        )
    return pd.concat(frames, names=["scenario"]).reset_index("scenario").reset_index(drop=True)
