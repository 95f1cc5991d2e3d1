"""Reading the loans and the economy that a run is to be trained on."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from rollcast.data.loans.leakage import without_loss_columns
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.settings import NO_LOANS
from rollcast.data.macro.read import economy_of
from rollcast.data.macro.series import Macro
from rollcast.data.read import read_panel
from rollcast.data.tables import Source
from rollcast.data.tables.text import is_among, listing
from rollcast.diagnostics import note, warn, warn_unused
from rollcast.errors import InputError, typed
from rollcast.run.reading import read_like, settings_like
from rollcast.run.saved import Run
from rollcast.run.settings import RunSettings
from rollcast.simulator.book import simulate
from rollcast.simulator.economy import TEST_FROM
from rollcast.training.inheritance import parent_record


class TrainingBook(NamedTuple):
    panel: Panel
    economy: Macro | None
    settings: RunSettings  # with what the reading settled
    cautions: list[str]
    parent: Run | None = None  # as it read the book


def read_book(settings: RunSettings, loans: Source | None, macro: Source | None) -> TrainingBook:
    """The files that the settings name, or else the simulated book."""
    if loans is None and settings.data.path is None:
        if settings.macro.path is not None or settings.data.format != "panel":
            raise InputError(NO_LOANS)
        if settings.split.test_from is None and not settings.split.test_share:
            settings = replace(settings, split=replace(settings.split, test_from=TEST_FROM))
        book = simulate(settings.simulated_loans, settings.seed)
        loans, macro = book.loans, book.macro
    panel, economy = economy_of(read_panel(loans, settings.data), macro, settings.macro, fresh=True)
    panel, cautions = without_loss_columns(panel, settings.data), list[str]()
    return TrainingBook(panel, economy, settings, cautions)


def read_as_parent(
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
    parent, panel, economy = read_like(parent, loans, macro, data, macro_options)
    if macro is not None and not macro_options.get("path"):  # a DataFrame
        settings = replace(settings, macro=replace(settings.macro, path=None))
    panel, cautions = without_loss_columns(panel, reading), list[str]()
    known = {*parent.schema.numeric, *parent.schema.categorical}
    if new := [name for name in (*panel.numeric, *panel.categorical) if name not in known]:
        silence = typed("data.ignore", [*reading.ignore, *new])
        cautions.append(
            f"Left out, since the run in init was not trained on them: {listing(new)}. Train "
            f"without init to use them, or silence this with {silence}."
        )
    if parent_record(parent)["simulated"] and not panel.simulated:
        cautions.append("The run in init learnt from simulated loans, and these are real.")
    if doubts := parent.provenance.audit["doubts"]:
        cautions.append(f"The run in init learnt from a doubtful history. {doubts[0]}")
    return TrainingBook(
        panel.without(new), economy, replace(settings, data=reading), cautions, parent
    )


def without_losses_as_features(settings: RunSettings) -> RunSettings:
    """In the loan file, they would give the outcome away."""
    records, data = settings.losses, settings.data
    if not records.is_given:
        warn_unused(records, " ".join(vars(records)), "no losses.column or losses.path is given")
    named = [
        name
        for name in (records.column, records.resolved)
        if name and records.column and not records.path
    ]
    ignore = [*data.ignore, *(name for name in named if not is_among(name, data.ignore))]
    return replace(settings, data=replace(data, ignore=ignore))


def with_absolute_paths(settings: RunSettings) -> RunSettings:
    """So that the run finds its test set from any folder."""

    def absolute(path: str | None) -> str | None:
        return path and str(Path(path).expanduser().absolute())

    data, macro = settings.data, settings.macro
    data = replace(data, path=absolute(data.path), static=absolute(data.static))
    losses = replace(settings.losses, path=absolute(settings.losses.path))
    return replace(
        settings, data=data, macro=replace(macro, path=absolute(macro.path)), losses=losses
    )


def note_short_indices(economy: Macro, first: int, panel: Panel) -> None:
    if short := [name for name in economy.indices if economy.first_month(name) > first - 12]:
        message = (
            f"{economy.source} has under a year of {', '.join(short)} before the first move, so "
            "yearly growth reads too small at first. Give a history that starts earlier."
        )
        is_own = economy.source == panel.source  # the loan table's columns cannot start earlier
        (note if is_own else warn)("uncoded", message)
