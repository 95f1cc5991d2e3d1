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

# The words of a heading, as patterns on its column_key: UNEMP_RATE and UnempRate are alike.
SUBJECTS = {
    "unemployment": r"unemploy(?:ment|ed)?|une?mpl?|unem|jobless(?:ness)?|urate|^l?ue?r",
    "hpi": r"hpi|hpa|caseshiller|(?:house|home|housing|residential(?:property)?)(?:price|value)s?",
    "mortgage_rate": r"mortgages?|mortg|mtge?|frm|pmms",
    "gdp_growth": r"r?gdp|grossdomesticproduct",
}
# Words that leave the subject what it is: its unit, place, publisher or tenor.
NEUTRAL = (
    r"rates?|rt|pct|perc|percent(?:age)?|index|idx|level|lvl|value|n?sa|seasonally|adjusted|avg|"
    r"average|mean|median|total|all|headline|civilian|harmoni[sz]ed|annual(?:i[sz]ed)?|ann|saar|"
    r"yearly|quarterly|monthly|of|in|the|macro|actual|forecast|baseline|national|natl?|state|"
    r"regional|local|usa?|uk|eu|euro(?:area|zone)?|canada|australia|bls|bea|ons|ilo|oecd|fhfa|"
    r"corelogic|freddie(?:mac)?|nationwide|halifax|fixed|interest|conventional|real|nominal|u3|"
    r"\d(?:years?|yrs?|y|months?|m|q)?"
)
YEARLY_CHANGES = r"growth|grwth|gr|change|chg|yoy|yy|year(?:on|over)year"
# Words that make another series of it, which still moves the same way.
TRANSFORMS = (
    r"qoq|qq|mom|quarter(?:on|over)quarter|diff(?:erence)?|delta|^d|appreciation|inflation|return|"
    r"log|ln|lag(?:ged)?|ma|pp|youth|percapita"
)
_ANY_WORDS = rf"(?:{NEUTRAL}|{YEARLY_CHANGES}|{TRANSFORMS})*"


def subject_of(column: str) -> str | None:
    """The known variable that a heading is about, be it its level, its change or its lag.

    Every word must be understood: debt_to_gdp and mortgage_default_rate are about none.
    """
    key = column_key(column)
    for name, subject in SUBJECTS.items():
        if re.fullmatch(rf"{_ANY_WORDS}(?:(?:{subject}){_ANY_WORDS})+", key):
            return name
    return None


def spelt_variable(column: str) -> str | None:
    """The known variable that a heading seems to be by its words. The values may yet deny it."""
    name, key = subject_of(column), column_key(column)
    if name is None:
        return None
    words = f"{SUBJECTS[name]}|{NEUTRAL}"
    if name == "gdp_growth":
        words += f"|{YEARLY_CHANGES}"
    other_measures = {"hpi": "real|hpa", "gdp_growth": "nominal"}
    if name in other_measures and re.search(other_measures[name], key):
        return None
    if name == "mortgage_rate" and not re.search("rate|rt$|interest|30|frm|pmms", key):
        return None
    return name if re.fullmatch(f"(?:{words})+", key) else None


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
