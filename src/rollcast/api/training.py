"""Training a run."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from rollcast.api.arguments import checked
from rollcast.api.training_book import (
    note_short_indices,
    read_as_parent,
    read_book,
    with_absolute_paths,
    without_losses_as_features,
)
from rollcast.challengers.fitting import available_challengers, check_challenger, fit_challenger
from rollcast.data.loans.checks import check_guessed_states
from rollcast.data.loans.leakage import screen_features
from rollcast.data.loans.panel import Panel, last_where
from rollcast.data.loans.read_options import Schema
from rollcast.data.loans.repayment import Repayment
from rollcast.data.loans.splits import Split, loan_hashes, split_moves
from rollcast.data.macro.series import Macro
from rollcast.data.tables import Source
from rollcast.diagnostics import warn
from rollcast.errors import idle_message
from rollcast.evaluation.stability import profile
from rollcast.features.inputs import Features
from rollcast.loss.fitted import FittedLgd, fit_lgd
from rollcast.loss.schedules import warn_of_wrong_schedule
from rollcast.loss.workouts import Workouts, read_workouts
from rollcast.options import Options, with_options
from rollcast.processes import is_first_process
from rollcast.run.reading import open_on_device
from rollcast.run.saved import Provenance, Run, write_run
from rollcast.run.settings import RunSettings, settings_hash
from rollcast.training.inheritance import inherited_settings, parent_record
from rollcast.training.resume import check_free, claim, pinned_values

NO_MACRO = "there is no macro data"
SKETCHED_LOANS = 200
CHALLENGER_MOVES = 200_000  # beyond these, quiet months are sampled and reweighted
TRIAL = (
    "trainer.fast_dev_run only tries the pipeline: the network is untrained, and its figures must "
    "not be used."
)


@checked
def train(
    loans: Source,
    macro: Source | None = None,
    *,
    out: str | Path | None = None,
    data: Options = None,
    macro_options: Options = None,
    split: Options = None,
    model: Options = None,
    trainer: Options = None,
    challengers: Sequence[str] | None = None,
    seed: int = 0,
    repayment: str | None = None,
    amortisation_term: str | None = None,
    interest_only_term: str | None = None,
    losses: Options = None,
    init: Run | str | Path | None = None,
    callbacks: Any = None,
    logger: Any = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> Run:
    """Train the transformer and its challengers on a panel, given as a DataFrame or a path.

    The mappings take the keys of the command's sections, such as `split={"test_from": "2015-01"}`.
    With `out`, the run is saved there with its TensorBoard logs, and resumes if it was interrupted.
    `init` is a run to start from. `callbacks` and `logger` are as in Lightning's Trainer.
    """

    def path(source: Source | None) -> dict[str, str]:
        return {"path": str(source)} if isinstance(source, str | Path) else {}

    options = {
        "data": {**(data or {}), **path(loans)},
        "macro": {**(macro_options or {}), **path(macro)},
        "split": split,
        "model": model,
        "trainer": trainer,
        "challengers": challengers,
        "seed": seed,
        "losses": losses,
    }
    options |= Repayment(repayment, amortisation_term, interest_only_term).schedule
    hooks = callbacks if isinstance(callbacks, list) else list(filter(None, [callbacks]))
    run = train_run(options, out, loans, macro, init, hooks, logger)
    if run is None:
        raise SystemExit(0)  # a further process of a DDP run, whose work is done
    return run


def train_run(
    options: Mapping[str, Any],
    out: str | Path | None,
    loans: Source | None = None,
    macro: Source | None = None,
    init: Run | str | Path | None = None,
    callbacks: Sequence[Any] = (),
    logger: Any = None,
) -> Run | None:
    """Read, split, train and save. Of several processes, only the first gets the run.

    `options` are the settings that were given, by section.
    """
    # Lightning and Matplotlib take seconds to import, which scoring should not pay.
    from rollcast.report.training_logs import TrainingLogs, logger_choices
    from rollcast.training.fit import check_callbacks, fit, prepare

    check_callbacks(callbacks)
    parent = None if init is None else open_on_device(init, "cpu", None)
    settings = with_options(inherited_settings(parent) if parent else RunSettings(), options)
    settings = without_losses_as_features(settings)
    is_trial = bool(settings.trainer.fast_dev_run)
    folder = None if out is None or is_trial else Path(out).expanduser()
    if folder and is_first_process():
        check_free(folder)
    names = _challenger_names(settings.challengers)
    loggers = [] if is_trial else logger_choices(logger, folder)
    if parent:
        panel, economy, settings, cautions, parent = read_as_parent(
            parent, settings, options, loans, macro
        )
    else:
        panel, economy, settings, cautions, parent = read_book(settings, loans, macro)
    settings = with_absolute_paths(settings)
    if is_trial:
        cautions.append(TRIAL)
    screen_features(panel)
    check_guessed_states(panel, settings.data)
    last_live = last_where(panel.is_followed(), panel.offsets[:-1])
    warn_of_wrong_schedule(panel, last_live[last_live >= 0], settings)
    if economy is None:
        cautions += [idle_message(settings.model, "macro_window whole_path", NO_MACRO, "model.")]
    for message in filter(None, cautions if is_first_process() else []):
        warn("uncoded", message)
    split = split_moves(panel, settings.split)
    if settings.split.test_from is not None and not len(split.test):
        message = f"No move arrives from split.test_from={settings.split.test_from} on."
        warn("uncoded", f"{message} The run has no test set.")
    claimed, pinned = settings, pinned_values(folder)
    settings = replace(settings, trainer=replace(settings.trainer, **pinned.trainer))
    prepared = prepare(panel, economy, split, settings, parent, pinned)
    workouts, severity = None, None
    if settings.losses.is_given:
        workouts = read_workouts(panel, loans, settings.losses, settings.data)
        severity = _severity(
            workouts, panel, split, settings, prepared.module.model.features, economy
        )
    record = parent_record(parent) if parent else None
    if economy is not None and is_first_process():
        note_short_indices(economy, prepared.months[0], panel)
    if folder and is_first_process():
        claim(folder, claimed, panel.fingerprint, economy, prepared.module.model, record)
    logs = TrainingLogs(loggers, folder or Path(), prepared, settings)
    fitted = fit(prepared, folder, [logs, *callbacks], logs.loggers)
    if fitted is None:
        return None

    window = settings.data.maturity_window
    challengers = {
        name: fit_challenger(
            name, panel, economy, *split[:2], settings.seed, CHALLENGER_MOVES, window
        )
        for name in names
    }
    audit = panel.audit.with_diagnostics()
    provenance = Provenance(
        panel.fingerprint,
        panel.simulated,
        *prepared.months,
        moves={name: len(moves) for name, moves in split._asdict().items()},
        loan_sketch=loan_hashes(panel, split.train)[:SKETCHED_LOANS].tolist(),
        audit=audit.to_dict() | {"warnings": audit.warnings, "doubts": audit.history_warnings},
        profile=profile(panel, split.train),
        settings_hash=settings_hash(asdict(settings)),
        saw_default=_has_default(panel, split.train),
        parent=record,
    )
    run = Run(
        fitted.model.cpu(),
        settings,
        parent.schema if parent else Schema.of(panel),
        economy,
        prepared.macro_means,
        provenance,
        prepared.module.history,
        challengers,
        panel=panel,
        residuals=fitted.residuals,
        severity=severity,
        workouts=workouts,
    )
    if run.no_default_warning and not any(d.code == "no_defaults" for d in audit.diagnostics):
        warn("uncoded", run.no_default_warning)
    if folder:
        write_run(run, folder)
    return run


def _severity(
    workouts: Workouts,
    panel: Panel,
    split: Split,
    settings: RunSettings,
    features: Features,
    economy: Macro | None,
) -> FittedLgd:
    """A workout that ended in the test months was still open when training did."""
    until = settings.split.first_test_month(panel.calendar) - panel.calendar.step + 1
    own = workouts.among(np.union1d(split.train, split.validation))
    return fit_lgd(panel, own, economy, features, until, settings.losses.features)


def _has_default(panel: Panel, moves: np.ndarray) -> bool:
    default = panel.space.default
    return default is not None and bool(
        (panel.state[moves + 1] == panel.space.index(default)).any()
    )


def _challenger_names(asked: list[str] | None) -> list[str]:
    """The cohort matrix is always among them."""
    for name in asked or []:
        check_challenger(name)
    return [name for name in available_challengers() if asked is None or name in ("cohort", *asked)]
