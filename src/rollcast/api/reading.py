"""Tables as rollcast understands them, for checking a file before training on it."""

from collections.abc import Sequence

import pandas as pd

from rollcast.api.arguments import checked
from rollcast.data.loans.settings import DataSettings
from rollcast.data.macro.names import own_variable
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
    """Read a loan tape of any layout as a model would see it.

    Args:
        loans: The loan tape: a DataFrame, or a file, folder or glob.
        data: How to read it: the `data` settings of docs/settings.md, by name.
        accept: Codes of known warnings, which are then recorded as notes.
        strict: Whether any other warning is an error.

    Returns:
        A row per loan and period, sorted, with the usual column names and states. Its
        `attrs["audit"]` accounts for every row that was read.

    Example:
        >>> loans = rollcast.read_loans(book.loans)
        >>> list(loans.columns[:3])
        ['loan_id', 'date', 'state']
        >>> loans.attrs["audit"]["rows_read"] == len(book.loans)
        True
    """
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
    """Read macroeconomic series as a model would see them.

    Args:
        macro: The series: a DataFrame, or a file, folder or glob.
        macro_options: How to read them: the `macro` settings of docs/settings.md, by name.
        accept: Codes of known warnings, which are then recorded as notes.
        strict: Whether any other warning is an error.

    Returns:
        A row per month and a column per series. Its `attrs["notes"]` says what was assumed.

    Example:
        >>> series = rollcast.read_macro(book.macro)
        >>> len(series) == len(book.macro)
        True
    """
    series = read_series(macro, with_options(MacroSettings(), macro_options, "macro"), guess=True)
    # A guessed variable keeps its heading's name, and a note says what training takes it for.
    names = {
        name: own_variable(heading, MacroSettings()) for name, heading in series.headings.items()
    }
    frame = macro_frame(series).rename(columns=names)
    frame.attrs["notes"] = list(series.notes)
    return frame
