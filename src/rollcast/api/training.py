"""Training a run."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rollcast.api.arguments import checked
from rollcast.api.inputs import open_on_device, read_like, settings_like
from rollcast.api.options import Options, with_options
from rollcast.challengers.fitting import available_challengers, check_challenger, fit_challenger
from rollcast.data.loans.doubts import guesses
from rollcast.data.loans.panel import Panel, last_where
from rollcast.data.loans.repayment import Repayment
from rollcast.data.loans.schema import Schema
from rollcast.data.loans.screening import screen_features, without_loss_columns
from rollcast.data.loans.settings import NO_LOANS
from rollcast.data.loans.splits import Split, loan_hashes, split_moves
from rollcast.data.macro.read import economy_of
from rollcast.data.macro.series import Macro
from rollcast.data.read import read_panel
from rollcast.data.tables import Source
from rollcast.data.tables.text import is_among, listing
from rollcast.errors import InputError, idle_message, typed, warn, warn_idle
from rollcast.evaluation.stability import profile
from rollcast.features.inputs import Features
from rollcast.loss.fitted import FittedLgd, fit_lgd
from rollcast.loss.schedules import contradiction
from rollcast.loss.workouts import Workouts, read_workouts
from rollcast.processes import is_first_process
from rollcast.run.migrations import settings_hash
from rollcast.run.saved import Provenance, Run, write_run
from rollcast.run.settings import RunSettings
from rollcast.simulator.book import simulate
from rollcast.simulator.economy import TEST_FROM
from rollcast.training.inheritance import inherited_settings, parent_record
from rollcast.training.resume import began_in_format_1, check_free, claim

NO_MACRO = "there is no macro data"
SKETCHED_LOANS = 200
CHALLENGER_MOVES = 200_000  # beyond these, quiet months are sampled and reweighted
TRIAL = (
    "trainer.fast_dev_run only tries the pipeline: the network is untrained, and its figures must "
    "not be used."
)


class TrainingBook(NamedTuple):
    panel: Panel
    economy: Macro | None
    settings: RunSettings  # with what the reading settled
    cautions: list[str]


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
    schedule = Repayment(repayment, amortisation_term, interest_only_term)
    options |= {name: value for name, value in asdict(schedule).items() if value}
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
    settings = _without_losses_as_features(settings)
    is_trial = bool(settings.trainer.fast_dev_run)
    folder = None if out is None or is_trial else Path(out).expanduser()
    if folder and is_first_process():
        check_free(folder)
    names = _challenger_names(settings.challengers)
    loggers = [] if is_trial else logger_choices(logger, folder)
    if parent:
        panel, economy, settings, cautions = _read_as_parent(
            parent, settings, options, loans, macro
        )
    else:
        panel, economy, settings, cautions = _read(settings, loans, macro)
    settings = _with_absolute_paths(settings)
    if is_trial:
        cautions.append(TRIAL)
    cautions += screen_features(panel) + guesses(panel, settings.data)
    last_live = last_where(panel.is_live(slice(None)) & ~panel.ended, panel.offsets[:-1])
    cautions.append(contradiction(panel, last_live[last_live >= 0], settings) or "")
    if economy is None:
        cautions += [idle_message(settings.model, "macro_window whole_path", NO_MACRO, "model.")]
    for message in filter(None, cautions if is_first_process() else []):
        panel.audit.warn(message)
        warn(message)
    split = split_moves(panel, settings.split)
    if settings.split.test_from is not None and not len(split.test):
        message = f"No move arrives from split.test_from={settings.split.test_from} on."
        warn(f"{message} The run has no test set.")
    claimed, is_format_1 = settings, began_in_format_1(folder)
    if is_format_1:
        settings = replace(settings, trainer=replace(settings.trainer, half_life=0))
    prepared = prepare(panel, economy, split, settings, parent, is_format_1)
    workouts, severity = None, None
    if settings.losses.is_given:
        workouts = read_workouts(panel, loans, settings.losses, settings.data)
        severity = _severity(
            workouts, panel, split, settings, prepared.module.model.features, economy
        )
    record = parent_record(parent) if parent else None
    if economy is not None and is_first_process():
        _note_short_indices(economy, prepared.months[0], panel)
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
    audit = panel.audit
    provenance = Provenance(
        panel.fingerprint,
        panel.simulated,
        *prepared.months,
        moves={name: len(moves) for name, moves in split._asdict().items()},
        loan_sketch=loan_hashes(panel, split.train)[:SKETCHED_LOANS].tolist(),
        audit=audit.to_dict() | {"warnings": audit.warnings, "doubts": audit.doubts},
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
    if run.no_default_warning and not any("No loan defaults" in w for w in panel.audit.warnings):
        warn(run.no_default_warning)
    if folder:
        write_run(run, folder)
    return run


def _read(settings: RunSettings, loans: Source | None, macro: Source | None) -> TrainingBook:
    """The files that the settings name, or else the simulated book."""
    if loans is None and settings.data.path is None:
        if settings.macro.path is not None or settings.data.format != "panel":
            raise InputError(NO_LOANS)
        if settings.split.test_from is None and not settings.split.test_share:
            settings = replace(settings, split=replace(settings.split, test_from=TEST_FROM))
        book = simulate(settings.simulated_loans, settings.seed)
        loans, macro = book.loans, book.macro
    panel, economy = economy_of(read_panel(loans, settings.data), macro, settings.macro, fresh=True)
    panel, cautions = without_loss_columns(panel, settings.data)
    return TrainingBook(panel, economy, settings, cautions)


def _read_as_parent(
    parent: Run,
    settings: RunSettings,
    options: Mapping[str, Any],
    loans: Source | None,
    macro: Source | None,
) -> TrainingBook:
    """With the parent's states and columns, and any newer macro history laid over its own."""
    data, macro_options = options["data"], options["macro"]
    if loans is None and not data.get("path"):
        raise InputError(NO_LOANS)
    if settings.macro.signs != parent.settings.macro.signs:
        raise InputError("macro.signs is part of the network that init brings. Leave it out.")
    reading = settings_like(parent, loans, {"path": None, **data})
    panel, economy = read_like(parent, loans, macro, data, macro_options)
    if macro is not None and not macro_options.get("path"):  # a DataFrame
        settings = replace(settings, macro=replace(settings.macro, path=None))
    panel, cautions = without_loss_columns(panel, reading)
    known = {*parent.schema.numeric, *parent.schema.categorical}
    if new := [name for name in (*panel.numeric, *panel.categorical) if name not in known]:
        silence = typed("data.ignore", [*reading.ignore, *new])
        cautions.append(
            f"Left out, since the run in init was not trained on them: {listing(new)}. Train "
            f"without init to use them, or silence this with {silence}."
        )
    if parent_record(parent)["simulated"] and not panel.simulated:
        cautions.append("The run in init learnt from simulated loans, and these are real.")
    if doubts := parent.provenance.audit.get("doubts"):
        cautions.append(f"The run in init learnt from a doubtful history. {doubts[0]}")
    return TrainingBook(panel.without(new), economy, replace(settings, data=reading), cautions)


def _without_losses_as_features(settings: RunSettings) -> RunSettings:
    """In the loan file, they would give the outcome away."""
    records, data = settings.losses, settings.data
    if not records.is_given:
        warn_idle(records, " ".join(vars(records)), "no losses.column or losses.path is given")
    named = [
        name
        for name in (records.column, records.resolved)
        if name and records.column and not records.path
    ]
    ignore = [*data.ignore, *(name for name in named if not is_among(name, data.ignore))]
    return replace(settings, data=replace(data, ignore=ignore))


def _severity(
    workouts: Workouts,
    panel: Panel,
    split: Split,
    settings: RunSettings,
    features: Features,
    economy: Macro | None,
) -> FittedLgd:
    """A workout that ended in the test months was still open when training did."""
    cut = settings.split.test_from
    until = (
        np.inf
        if cut is None
        else panel.calendar.parse(cut, "split.test_from") - panel.calendar.step + 1
    )
    own = workouts.among(np.union1d(split.train, split.validation))
    return fit_lgd(panel, own, economy, features, until, settings.losses.features)


def _has_default(panel: Panel, moves: np.ndarray) -> bool:
    default = panel.space.default
    return default is not None and bool(
        (panel.state[moves + 1] == panel.space.index(default)).any()
    )


def _with_absolute_paths(settings: RunSettings) -> RunSettings:
    """So that the run finds its test set from any folder."""

    def absolute(path: str | None) -> str | None:
        return path and str(Path(path).expanduser().absolute())

    data, macro = settings.data, settings.macro
    data = replace(data, path=absolute(data.path), static=absolute(data.static))
    losses = replace(settings.losses, path=absolute(settings.losses.path))
    return replace(
        settings, data=data, macro=replace(macro, path=absolute(macro.path)), losses=losses
    )


def _note_short_indices(economy: Macro, first: int, panel: Panel) -> None:
    if short := [name for name in economy.indices if economy.first_month(name) > first - 12]:
        message = (
            f"{economy.source} has under a year of {', '.join(short)} before the first move, so "
            "yearly growth reads too small at first. Give a history that starts earlier."
        )
        panel.audit.notes.append(message)
        if economy.source != panel.source:  # the loan table's own columns cannot start earlier
            warn(message)


def _challenger_names(asked: list[str] | None) -> list[str]:
    """The cohort matrix is always among them."""
    for name in asked or []:
        check_challenger(name)
    return [name for name in available_challengers() if asked is None or name in ("cohort", *asked)]
