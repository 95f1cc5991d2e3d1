"""Measuring a run on moves that it was not trained on."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rollcast import outputs
from rollcast.api.arguments import checked
from rollcast.challengers.fitting import available_challengers
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.read_options import ReadOptions
from rollcast.data.loans.splits import loan_hashes, split_moves
from rollcast.data.macro.extension import extend
from rollcast.data.macro.series import Macro, require
from rollcast.data.read import read_panel
from rollcast.data.tables import Source
from rollcast.diagnostics import note, warn
from rollcast.errors import InputError
from rollcast.evaluation.evidence import Evidence, Examiner
from rollcast.evaluation.measure import measure, moves_table, predict_blocks
from rollcast.evaluation.result import Evaluation, EvaluationRecord, write_evaluation
from rollcast.evaluation.severity import severity_table
from rollcast.evaluation.truth import true_nll
from rollcast.features.economy import lookahead
from rollcast.loss.workouts import read_workouts
from rollcast.options import Options
from rollcast.outputs import ResultTables
from rollcast.progress import progress_bar
from rollcast.report.evaluation_page import write_evaluation_report
from rollcast.run.reading import (
    open_on_device,
    purpose_like,
    read_like,
    settings_like,
    with_economy,
)
from rollcast.run.saved import Run
from rollcast.simulator.book import simulate


@checked
def evaluate(
    run: Run | str | Path,
    loans: Source | None = None,
    macro: Source | None = None,
    *,
    since: str | None = None,
    evidence: bool = True,
    origins: Sequence[str] | None = None,
    segments: Sequence[str] | None = None,
    temperature: float | None = None,
    data: Options = None,
    macro_options: Options = None,
    device: str = "auto",
    progress: bool = False,
    out: str | Path | None = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> Evaluation:
    """Measure a run on its test set, or on the moves of `loans`. See docs/evaluation.md.

    With `out`, results are written there, and the moves' probabilities are never all in memory.
    """
    if not evidence and (origins is not None or segments is not None):
        raise InputError("origins and segments shape the evidence. Drop them, or evidence=false.")
    run = open_on_device(run, device, temperature)
    challengers, notes = _usable_challengers(run)
    with nullcontext() if out is None else outputs.staged(out, "evaluate") as stage:
        parts = ResultTables(stage)
        run, panel, history, moves, what = held_out(run, loans, macro, since, data, macro_options)
        examiner = Examiner(run, panel, moves, since, origins, segments) if evidence else None
        with progress_bar("Measuring", len(moves), "moves", progress) as bar:
            comparison = measure(
                predict_blocks(run.model, challengers, panel, history, moves),
                lambda block: parts.add("moves", moves_table(block)),
                *([examiner.add] if examiner else []),
                lambda block: bar.update(len(block.moves)),
            )
        found = examiner.conclude(history, challengers) if examiner else Evidence()
        if examiner and run.severity:
            found.severity = _severity(run, panel, history, moves, loans, data, examiner.notes)
        for text in notes + (examiner.notes if examiner else []):
            note("evidence_limit", text)
        evaluation = Evaluation(
            comparison,
            true_nll(panel, moves, run.settings.seed),
            EvaluationRecord(what, **_facts(run, panel, moves)),
            panel.audit.with_diagnostics(),
            parts.frame,
            **vars(found),
        )
        if stage:
            write_evaluation(evaluation, stage)
        if stage and evidence:
            write_evaluation_report(evaluation, run, stage)
    parts.folder = None if out is None else Path(out).expanduser().absolute()
    return evaluation


def held_out(
    run: Run,
    loans: Source | None,
    macro: Source | None,
    since: str | None,
    data: Options,
    macro_options: Options,
) -> tuple[Run, Panel, Macro | None, np.ndarray, str]:
    """The run, the panel, its macro history, the moves to measure, and what those are."""
    if loans is None and not (data or {}).get("path"):
        if given := [f"data.{name}" for name, value in (data or {}).items() if value is not None]:
            warn(
                "uncoded",
                f"{', '.join(given)} can have no effect here: the run's own test set is read as "
                "it was in training. Give data.path to read loans in another way.",
            )
        panel, history = with_economy(run, _training_panel(run), macro, macro_options)
        split = split_moves(panel, run.settings.split)
        moves, what = split.test, "the run's test set"
        if not len(moves):
            moves, what = split.validation, "the run's validation loans"
            warn(
                "uncoded",
                "The run has no test set, so its validation loans are measured. They chose when "
                "training stopped, which flatters every fitted model a little.",
            )
    else:
        run, panel, history = read_like(run, loans, macro, data, macro_options)
        moves, what = panel.moves(), f"the moves of {panel.source}"
    if since is not None:
        moves = moves[panel.month[moves + 1] >= panel.calendar.parse(since, "since")]
        what += f" from {since} on"
    if not len(moves):
        final = panel.calendar.label(int(panel.month.max()))
        raise InputError(
            f"There is nothing to measure in {what}: no loan has rows in consecutive periods "
            f"there. The data ends in {final}."
        )
    if panel.fingerprint == run.provenance.fingerprint and (
        seen := np.isin(moves, split_moves(panel, run.settings.split).train).mean()
    ):
        warn(
            "uncoded",
            f"{seen:.0%} of these moves were trained on, which flatters the fitted models.",
        )
    elif panel.fingerprint != run.provenance.fingerprint and (seen := _seen(run, panel, moves)):
        warn(
            "uncoded",
            f"About {seen:.0%} of these moves belong to loans and months that were trained on, "
            "which flatters the fitted models. Leave them out, with since= for one.",
        )
    parent = run.provenance.parent
    if parent and (seen := (panel.month[moves] <= parent["last_month"]).mean()):
        until = panel.calendar.label(parent["last_month"] + panel.calendar.step)
        warn(
            "uncoded",
            f"The run was started from one that saw the months up to {until}, which hold "
            f"{seen:.0%} of these moves. That flatters the model, and not its challengers. "
            "Measure later months with since=, or start from a run that ends before the test.",
        )
    if history is not None:
        first, last = int(panel.month[moves].min()), int(panel.month[moves].max())
        require(history, first, last)
        history = extend(history, last + lookahead(run.settings.model.whole_path), run.macro_means)
    return run, panel, history, moves, what


def _severity(
    run: Run,
    panel: Panel,
    history: Macro | None,
    moves: np.ndarray,
    loans: Source | None,
    data: Options,
    notes: list[str],
) -> pd.DataFrame | None:
    """The losses are looked for where training found them. Other loans may well lack them."""
    assert run.severity is not None
    try:
        workouts = run.workouts if panel.fingerprint == run.provenance.fingerprint else None
        workouts = workouts or read_workouts(
            panel, loans, run.settings.losses, settings_like(run, loans, data)
        )
    except InputError as error:
        notes.append(f"The fitted LGD is not backtested. {error}")
        return None
    table = severity_table(run.severity, panel, workouts.among(moves), history)
    if table is None:
        notes.append("The fitted LGD is not backtested, as no measured default has been resolved.")
    return table


def _seen(run: Run, panel: Panel, moves: np.ndarray) -> float:
    """The share of moves in training months, times that of their loans that were trained on."""
    early = moves[panel.month[moves] <= run.provenance.last_month]
    hashes, sketch = loan_hashes(panel, early), np.array(run.provenance.loan_sketch, np.uint64)
    comparable = hashes[hashes <= sketch.max()]
    return float(
        np.isin(comparable, sketch).sum() / max(len(comparable), 1) * len(early) / len(moves)
    )


def _training_panel(run: Run) -> Panel:
    """A run keeps no loan data, so its test set is read again from where training found it."""
    if run.panel is not None:
        return run.panel
    path, remedy = run.settings.data.path, "Name the loans to measure with data.path."
    if path is None and (run.provenance.parent or not run.provenance.simulated):
        raise InputError(f"This run was trained on a DataFrame, which it does not keep. {remedy}")
    loans = path or simulate(run.settings.simulated_loans, run.settings.seed).loans
    own = ReadOptions(space=run.states, is_space_fixed=True, rules=run.schema.rules)
    try:
        panel = read_panel(
            loans, run.settings.data, purpose_like(run) if run.provenance.parent else own
        )
    except InputError as error:
        raise InputError(f"The run's own data cannot be read: {error} {remedy}") from None
    if panel.fingerprint != run.provenance.fingerprint:
        raise InputError(f"{path or 'The simulated book'} has changed since training. {remedy}")
    return panel if path else replace(panel, source="the simulated book")


def _usable_challengers(run: Run) -> tuple[dict[str, Any], list[str]]:
    if "lightgbm" not in run.challengers or "lightgbm" in available_challengers():
        return run.challengers, []
    note = "The lightgbm challenger was left out, as LightGBM is missing: pip install lightgbm."
    return {name: c for name, c in run.challengers.items() if name != "lightgbm"}, [note]


def _facts(run: Run, panel: Panel, moves: np.ndarray) -> dict[str, Any]:
    label, arrivals = panel.calendar.label, panel.month[moves + 1]
    return {
        "first": label(int(arrivals.min())),
        "last": label(int(arrivals.max())),
        "trained_until": label(run.provenance.last_month_seen + panel.calendar.step),
        "period_months": panel.calendar.step,
        "simulated": panel.simulated or run.provenance.simulated,
        "source": panel.source,
        "economy": list(run.macro.names) if run.macro else [],
        "run": run.folder and str(run.folder),
        "temperature": run.temperature,
        "no_default_warning": run.no_default_warning,
        "training_doubts": run.provenance.audit["doubts"],
        "fingerprints": run.fingerprints() | {"measured_loans": panel.fingerprint},
    }
