"""Looking at a tape before training on it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rollcast import outputs
from rollcast.api.arguments import checked
from rollcast.data.loans.doubts import guesses
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.prepare.status import UnknownStatus
from rollcast.data.loans.screening import screen_features, without_loss_columns
from rollcast.data.loans.settings import DataSettings
from rollcast.data.read import read_panel
from rollcast.data.tables import Source
from rollcast.diagnostics import warn
from rollcast.errors import typed
from rollcast.inspection.result import Inspection, inspect_panel, write_inspection
from rollcast.options import Options, with_options
from rollcast.report.inspection_page import write_inspection_report
from rollcast.states import found_states

MOST_OWN_STATES = 30  # a column with more labels is hardly a status


@checked
def inspect(
    loans: Source,
    *,
    data: Options = None,
    out: str | Path | None = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> Inspection:
    """How `train` would read these loans, what it would warn of, and what the loans did.

    With `out`, the tables and a report are written there. See docs/inspect.md.
    """
    settings = with_options(DataSettings(), data, "data")
    panel = _read(loans, settings)
    trained_on, cautions = without_loss_columns(panel, settings)
    for message in cautions + screen_features(trained_on) + guesses(panel, settings):
        warn("uncoded", message)
    left_out = {*panel.numeric, *panel.categorical} - {*trained_on.numeric, *trained_on.categorical}
    inspection = inspect_panel(panel, left_out)
    if out is not None:
        with outputs.staged(out, "inspect") as folder:
            write_inspection(inspection, folder)
            write_inspection_report(inspection, folder)
    return inspection


def _read(loans: Source, settings: DataSettings) -> Panel:
    """A first look must not wait for every status to be mapped."""
    try:
        return read_panel(loans, settings)
    except UnknownStatus as error:
        if settings.states or not 0 < len(error.labels) <= MOST_OWN_STATES:
            raise
        states = found_states(error.labels)
        warn(
            "uncoded",
            f"Training would stop at this: {error} For this report each status is a state, in a "
            f"guessed order: {typed('data.states', states)}.",
        )
        return read_panel(loans, replace(settings, states=states))
