"""Scoring a book."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rollcast import outputs
from rollcast.api.arguments import checked
from rollcast.api.movement import Comparer
from rollcast.api.scorers import ScoreInputs, score_shared
from rollcast.data.tables import Source
from rollcast.devices import choose_devices, own_device
from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.loss.settings import CollateralSettings
from rollcast.options import Options, with_options
from rollcast.outputs import ResultTables
from rollcast.portfolio.gathering import gather_scores
from rollcast.portfolio.scores import Scores, write_scores
from rollcast.portfolio.tables import (
    overview_table,
)
from rollcast.processes import Processes
from rollcast.provision.earlier import EarlierResult
from rollcast.provision.worked import place_of, work_loan
from rollcast.report.score_page import write_score_report
from rollcast.report.workbook import write_workbook
from rollcast.run.reading import open_on_device, with_repayment
from rollcast.run.saved import Run
from rollcast.scenarios.paths import Sources, Weights
from rollcast.scoring.book import select_book
from rollcast.scoring.scorer import Scorer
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
    adjust: Options = None,
    by: Sequence[str] | None = None,
    previous: Scores | str | Path | None = None,
    previous_run: Run | str | Path | None = None,
    worked_loan: str | None = None,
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
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> Scores:
    """Forecast every loan on the book at `as_of` under each scenario. See docs/scoring.md.

    With `out`, results are written there as they are made, and memory does not grow with the book.
    """
    given = dict(locals())
    given["collateral"] = vars(with_options(CollateralSettings(), collateral, "collateral"))
    settings = ScoreSettings.among(given)
    chosen = choose_devices(device, devices)
    if out is None and len(chosen) > 1:
        raise InputError("Several processes hand over their results through a folder. Give out.")
    earlier = _earlier(previous, previous_run, settings)
    opened = open_on_device(run, "cpu", temperature)
    run = with_repayment(opened, settings)
    settings.warn_of_unused()
    if intervals and run.why_no_intervals:
        raise InputError(f"intervals=true cannot be given. {run.why_no_intervals}")
    paths = {"scenarios": scenarios, "shocks": shocks, "weights": weights, "redate": redate}
    inputs = ScoreInputs(loans, macro, data, macro_options, paths, own_device(chosen))
    run, panel, history = inputs.read(run, settings)
    book = select_book(panel, settings, run.model.features.repayment)
    scorer = inputs.scorer(run, book, inputs.scenarios(run, book, history, settings), settings)
    comparer = Comparer(earlier, previous_run, opened, run, inputs, scorer) if earlier else None
    _check_choices(run, scorer, out)
    thin = inputs.review(run, scorer)

    processes = Processes(chosen)
    score_all = partial(score_shared, processes, progress)
    is_writing = out is not None and processes.rank == 0
    with outputs.staged(str(out), "score") if is_writing else nullcontext() as stage:
        parts = ResultTables(processes.gather(stage)[0], processes.rank)
        totals = score_all(scorer, "Scoring", parts.add)
        unadjusted = movement = None
        if settings.adjust:
            plain = scorer.changed(adjust={})
            unadjusted = overview_table(plain, score_all(plain, "Without adjustments"))
        facts: dict[str, Any] = {"little_evidence": thin, "previous": None}
        if comparer:
            movement, facts["previous"] = comparer.movement(totals.provisions, score_all)
        if processes.rank:
            raise SystemExit(0)  # a further process, whose work is done
        scores = gather_scores(run, scorer, totals, parts, facts)
        scores.unadjusted, scores.movement = unadjusted, movement
        if stage:
            write_scores(scores, stage)
            write_score_report(scores, run, stage)
        if stage and settings.has_loss:
            write_workbook(scores, work_loan(scorer, totals.provisions), stage / "provision.xlsx")
    parts.folder = None if out is None else Path(out).expanduser().absolute()
    return scores


def _earlier(
    previous: Scores | str | Path | None, previous_run: object, settings: ScoreSettings
) -> EarlierResult | None:
    if previous is None:
        if previous_run is not None:
            warn("uncoded", "previous_run has no effect here: there is no previous result.")
        return None
    if not settings.has_loss:
        raise InputError("previous explains how the provision moved. Give lgd or severity too.")
    return EarlierResult.of(previous)


def _check_choices(run: Run, scorer: Scorer, out: object) -> None:
    """Of loans, by an adjustment or for the workbook, before the long work begins."""
    book, settings = scorer.book, scorer.settings
    for own in settings.adjustments:
        if not (doubts := own.unknown_labels(book.panel)):
            is_idle = not own.covers(book.panel, book.loans.rows[book.is_live]).any()
            doubts = [f"Adjustment {own.name!r} covers no live loan."] * is_idle
        if run.residuals:
            doubts += own.unseen_moves(run.states, np.array(run.residuals.moves))
        for doubt in doubts:
            warn("uncoded", doubt)
    if settings.worked_loan is not None:
        place_of(book, settings.worked_loan)
        if out is None or not settings.has_loss:
            warn("uncoded", "worked_loan has no effect here: the workbook needs a loss and out.")
