"""Tables as rollcast understands them, for checking a file before training on it."""

from collections.abc import Sequence

import pandas as pd

from rollcast.api.arguments import checked
from rollcast.data.loans.settings import DataSettings
from rollcast.data.macro.read import read_series
from rollcast.data.macro.series import macro_frame
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.read import panel_frame, read_panel
from rollcast.data.tables import Source
from rollcast.options import Options, with_options


@checked
def read_loans(
    loans: Source,
    *,
    data: Options = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> pd.DataFrame:
    """A sorted row per loan and period, with the usual names. `attrs["audit"]` is the audit."""
    panel = read_panel(loans, with_options(DataSettings(), data, "data"))
    frame = panel_frame(panel)
    frame.attrs["audit"] = panel.audit.to_dict()
    return frame


@checked
def read_macro(
    macro: Source,
    *,
    macro_options: Options = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> pd.DataFrame:
    """The monthly series that a model would see. `attrs["notes"]` says what was assumed."""
    series = read_series(macro, with_options(MacroSettings(), macro_options, "macro"))
    frame = macro_frame(series)
    frame.attrs["notes"] = list(series.notes)
    return frame
