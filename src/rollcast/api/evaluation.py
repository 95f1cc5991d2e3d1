"""Measuring a run on moves that it was not trained on."""

import warnings

import numpy as np

from rollcast.api.inputs import Options, Source, read_like, with_economy
from rollcast.data.macro import Macro, extend, require
from rollcast.data.panel import Panel
from rollcast.data.read import read_panel
from rollcast.data.simulator import simulate
from rollcast.data.splits import split_moves
from rollcast.errors import InputError, RollcastWarning
from rollcast.training.run import Run


def held_out(
    run: Run,
    loans: Source | None,
    macro: Source | None,
    since: str | None,
    data: Options,
    macro_options: Options,
) -> tuple[Panel, Macro | None, np.ndarray, str]:
    """The panel, its macro history, the moves to measure, and what those moves are."""
    if loans is None and not (data or {}).get("path"):
        panel, history = with_economy(run, _training_panel(run), macro, macro_options)
        split = split_moves(panel, run.settings.split)
        moves, what = split.test, "the run's test set"
        if not len(moves):
            moves, what = split.validation, "the run's validation loans"
            _warn(
                "The run has no test set, so its validation loans are measured. They chose when "
                "training stopped, which flatters every fitted model a little."
            )
    else:
        panel, history = read_like(run, loans, macro, data, macro_options)
        moves, what = panel.moves(), f"the moves of {panel.source}"
    if since is not None:
        moves = moves[panel.month[moves + 1] >= panel.calendar.parse(since, "since")]
        what += f" from {since} on"
    if not len(moves):
        raise InputError(
            f"There is nothing to measure in {what}: no loan has rows in consecutive periods."
        )
    if panel.fingerprint == run.provenance.fingerprint and (
        seen := np.isin(moves, split_moves(panel, run.settings.split).train).mean()
    ):
        _warn(f"{seen:.0%} of these moves were trained on, which flatters the fitted models.")
    if history is not None:
        first, last = int(panel.month[moves].min()), int(panel.month[moves].max())
        require(history, first, last)
        history = extend(history, last + 60 * run.settings.model.whole_path, run.macro_means)
    return panel, history, moves, what


def _training_panel(run: Run) -> Panel:
    """A run keeps no loan data, so its test set is read again from where training found it."""
    if run.panel is not None:
        return run.panel
    path, remedy = run.settings.data.path, "Name the loans to measure with data.path."
    if path is None and not run.provenance.simulated:
        raise InputError(f"This run was trained on a DataFrame, which it does not keep. {remedy}")
    loans = path or simulate(run.settings.simulated_loans, run.settings.seed).loans
    try:
        panel = read_panel(loans, run.settings.data)
    except InputError as error:
        raise InputError(f"The run's own data cannot be read: {error} {remedy}") from None
    if panel.fingerprint != run.provenance.fingerprint:
        raise InputError(f"{path or 'The simulated book'} has changed since training. {remedy}")
    return panel


def _warn(message: str) -> None:
    warnings.warn(message, RollcastWarning, stacklevel=4)
