"""The `macro.*` settings."""

from dataclasses import dataclass, field
from typing import ClassVar

from rollcast.data.macro.extension import REVERT_MONTHS
from rollcast.data.tables import TableSettings, is_among
from rollcast.errors import InputError

DEFAULT_SIGNS = {"unemployment": 1, "hpi": -1, "gdp_growth": -1}
MAX_LAG = 36


@dataclass
class MacroSettings(TableSettings):
    """Where the economic series are and how to read them. Lists hold names of variables."""

    prefix: ClassVar[str] = "macro."

    path: str | None = None  # the economic history: a file, folder or glob
    # For each of rollcast's names, the file's heading. `date` and `region` may be mapped too.
    columns: dict[str, str] = field(default_factory=dict)
    extra: list[str] = field(default_factory=list)  # more of the Fed's or the loan table's columns
    keep: list[str] = field(default_factory=list)  # the only series to read; empty for all
    ignore: list[str] = field(default_factory=list)  # series to leave out
    # Series that are levels of an index, of which only the growth is used.
    indices: list[str] = field(default_factory=list)
    # Series that are used as written, whatever they look like.
    rates: list[str] = field(default_factory=list)
    lag: int = 0  # months from a period's end to its publication
    lags: dict[str, int] = field(default_factory=dict)  # the same, for single variables
    region_column: str | None = None  # the loan column that picks a regional series
    # Months over which a path returns to the training means after it ends.
    revert_months: int = REVERT_MONTHS
    # By variable: 1 if a rise may only raise credit risk, -1 if it may only lower it, 0 for either.
    signs: dict[str, int] = field(default_factory=DEFAULT_SIGNS.copy)
    # Whose response to the economy is the prior: mortgage, commercial_property, business, cards,
    # consumer, or a file with a series of default or loss rates.
    industry: str | None = None
    # Periods that teach nothing about the economy, as [[FROM,TO],...]. None is the pandemic.
    exceptional: list[list[str]] | None = None

    def lag_of(self, name: str) -> int:
        own = next((key for key in self.lags if is_among(name, [key])), None)
        setting, lag = (f"lags.{own}", self.lags[own]) if own else ("lag", self.lag)
        if not 0 <= lag <= MAX_LAG:
            raise InputError(f"macro.{setting}={lag}: give a delay of 0 to {MAX_LAG} months.")
        return lag
