"""Training a run."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from rollcast.api.arguments import checked
from rollcast.api.options import Options, with_options
from rollcast.challengers.fitting import available_challengers, check_challenger, fit_challenger
from rollcast.data.loans.doubts import guesses
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.schema import Schema
from rollcast.data.loans.screening import screen_features, without_loss_columns
from rollcast.data.loans.settings import NO_LOANS
from rollcast.data.loans.splits import loan_hashes, split_moves
from rollcast.data.macro.read import economy_of
from rollcast.data.macro.series import Macro
from rollcast.data.read import read_panel
from rollcast.data.tables import Source
from rollcast.errors import InputError, idle_message, warn
from rollcast.evaluation.stability import profile
from rollcast.processes import is_first_process
from rollcast.run.migrations import settings_hash
from rollcast.run.saved import Provenance, Run, write_run
from rollcast.run.settings import RunSettings
from rollcast.simulator.book import simulate
from rollcast.simulator.economy import TEST_FROM
from rollcast.training.resume import check_free, claim

NO_MACRO = "there is no macro data"
SKETCHED_LOANS = 200
CHALLENGER_MOVES = 200_000  # beyond these, quiet months are sampled and reweighted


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
) -> Run:
    """Train the transformer and its challengers on a panel, given as a DataFrame or a path.

    The mappings take the keys of the command's sections, such as `split={"test_from": "2015-01"}`.
    With `out`, the run is saved there with its TensorBoard logs, and resumes if it was interrupted.
    """
    defaults = RunSettings()

    def path(source: Source | None) -> dict[str, str]:
        return {"path": str(source)} if isinstance(source, str | Path) else {}

    settings = RunSettings(
        data=with_options(defaults.data, {**(data or {}), **path(loans)}, "data"),
        macro=with_options(defaults.macro, {**(macro_options or {}), **path(macro)}, "macro"),
        split=with_options(defaults.split, split, "split"),
        model=with_options(defaults.model, model, "model"),
        trainer=with_options(defaults.trainer, trainer, "trainer"),
        challengers=None if challengers is None else list(challengers),
        seed=seed,
    )
    run = train_run(settings, out, loans, macro)
    if run is None:
        raise SystemExit(0)  # a further process of a DDP run, whose work is done
    return run


def train_run(
    settings: RunSettings,
    out: str | Path | None,
    loans: Source | None = None,
    macro: Source | None = None,
) -> Run | None:
    """Read, split, train and save. Of several processes, only the first gets the run."""
    # Lightning and Matplotlib take seconds to import, which scoring should not pay.
    from rollcast.report.tensorboard import TensorBoard
    from rollcast.training.fit import fit, prepare

    folder = None if out is None else Path(out).expanduser()
    if folder and is_first_process():
        check_free(folder)
    names = _challenger_names(settings.challengers)
    settings = _settled(settings, simulating=loans is None and settings.data.path is None)
    panel, economy = _read(settings, loans, macro)
    panel, cautions = without_loss_columns(panel, settings.data)
    cautions += screen_features(panel) + guesses(panel, settings.data)
    if economy is None:
        cautions += [idle_message(settings.model, "macro_window whole_path", NO_MACRO, "model.")]
    for message in filter(None, cautions if is_first_process() else []):
        panel.audit.warn(message)
        warn(message)
    split = split_moves(panel, settings.split)
    if settings.split.test_from is not None and not len(split.test):
        message = f"No move arrives from split.test_from={settings.split.test_from} on."
        warn(f"{message} The run has no test set.")
    prepared = prepare(panel, economy, split, settings)
    if economy is not None and is_first_process():
        _note_short_indices(economy, prepared.months[0], panel)
    if folder and is_first_process():
        claim(folder, settings, panel.fingerprint, economy, prepared.module.model)
    callbacks = [TensorBoard(folder / "tensorboard", prepared, settings)] if folder else []
    model = fit(prepared, folder, callbacks)
    if model is None:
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
        saw_default=panel.space.default is not None
        and bool((panel.state[split.train + 1] == panel.space.index(panel.space.default)).any()),
    )
    run = Run(
        model.cpu(),
        settings,
        Schema.of(panel),
        economy,
        prepared.macro_means,
        provenance,
        prepared.module.history,
        challengers,
        panel=panel,
    )
    if run.no_default_warning and not any("No loan defaults" in w for w in panel.audit.warnings):
        warn(run.no_default_warning)
    if folder:
        write_run(run, folder)
    return run


def _read(
    settings: RunSettings, loans: Source | None = None, macro: Source | None = None
) -> tuple[Panel, Macro | None]:
    """The files that the settings name, or else the simulated book."""
    if loans is None and settings.data.path is None:
        book = simulate(settings.simulated_loans, settings.seed)
        loans, macro = book.loans, book.macro
    return economy_of(read_panel(loans, settings.data), macro, settings.macro, fresh=True)


def _note_short_indices(economy: Macro, first: int, panel: Panel) -> None:
    if short := [name for name in economy.indices if economy.first_month(name) > first - 12]:
        message = (
            f"{economy.source} has under a year of {', '.join(short)} before the first move, so "
            "yearly growth reads too small at first. Give a history that starts earlier."
        )
        panel.audit.notes.append(message)
        if economy.source != panel.source:  # the loan table's own columns cannot start earlier
            warn(message)


def _settled(settings: RunSettings, simulating: bool) -> RunSettings:
    """With absolute paths, so that the run finds its test set from any folder."""
    data, macro, split = settings.data, settings.macro, settings.split
    if simulating:
        if macro.path is not None or data.format != "panel":
            raise InputError(NO_LOANS)
        if split.test_from is None and not split.test_share:
            split = replace(split, test_from=TEST_FROM)

    def absolute(path: str | None) -> str | None:
        return path and str(Path(path).expanduser().absolute())

    data = replace(data, path=absolute(data.path), static=absolute(data.static))
    return replace(
        settings, data=data, macro=replace(macro, path=absolute(macro.path)), split=split
    )


def _challenger_names(asked: list[str] | None) -> list[str]:
    """The cohort matrix is always among them."""
    for name in asked or []:
        check_challenger(name)
    return [name for name in available_challengers() if asked is None or name in ("cohort", *asked)]
