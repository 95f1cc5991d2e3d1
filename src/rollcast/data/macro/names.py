"""Which variable a column holds."""

import re
from collections.abc import Collection, Iterable

from rollcast.data.macro.settings import MacroSettings
from rollcast.data.tables import column_key, is_among

GDP_LEVELS = ("GDPC1", "GDPCA", "GDP", "real GDP")
# The Federal Reserve's headings and FRED's series codes.
KNOWN = {
    "unemployment": ("Unemployment rate", "UNRATE", "UNRATENSA"),
    "hpi": (
        *("House Price Index (Level)", "House Price Index", "USSTHPI"),
        *("CSUSHPINSA", "CSUSHPISA", "HPIPONM226S", "HPIPONM226N"),
    ),
    "mortgage_rate": ("MORTGAGE30US", "MORTG"),
    "gdp_growth": ("Real GDP growth", "A191RL1Q225SBEA", *GDP_LEVELS),
}
STATE_SERIES = {"unemployment": r"([A-Z]{2})URN?", "hpi": r"(?!US)([A-Z]{2})STHPI"}
NOT_VARIABLES = ("date", "region")


def known_variable(column: str, settings: MacroSettings) -> str | None:
    """The variable that the settings or a publisher's name make of this column, if any."""
    for name, mapped in settings.columns.items():
        if name not in NOT_VARIABLES and is_among(column, [mapped]):
            return name
    return next((name for name in KNOWN if is_among(column, [name, *KNOWN[name]])), None)


def state_series(column: str) -> tuple[str, str] | None:
    """The variable and the state of a FRED code such as CAUR or TXSTHPI."""
    for name, pattern in STATE_SERIES.items():
        if match := re.fullmatch(pattern, column):
            return name, match[1]
    return None


def own_variable(column: str, settings: MacroSettings) -> str:
    """A name that can be typed in a setting: `Prime rate` becomes prime_rate."""
    for name in settings.columns:
        if is_among(column, [name]):
            return name
    return re.sub(r"[\W_]+", "_", column.casefold()).strip("_") or column


def is_overridden(column: str, name: str, columns: Iterable[str], settings: MacroSettings) -> bool:
    """Whether the settings give `name` to another of these columns."""
    chosen = settings.columns.get(name)
    return bool(chosen and column_key(chosen) != column_key(column) and is_among(chosen, columns))


def is_kept(column: str, name: str, columns: Collection[str], settings: MacroSettings) -> bool:
    """Whether macro.keep and macro.ignore let this column, which gives `name`, be read.

    keep=[UNRATE] also keeps `unemployment`, as a scenario may call it, if `columns` lack UNRATE.
    """
    if is_among(name, settings.ignore) or is_among(column, settings.ignore):
        return False
    if not settings.keep or is_among(name, settings.keep) or is_among(column, settings.keep):
        return True
    same = [kept for kept in settings.keep if known_variable(kept, settings) == name]
    return bool(same) and not any(is_among(kept, columns) for kept in same)


def in_order(names: Iterable[str]) -> list[str]:
    """The known variables and then the others by name, so that column order does not matter."""
    present = set(names)
    return [name for name in KNOWN if name in present] + sorted(present - set(KNOWN))
