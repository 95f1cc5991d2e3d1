"""Finding the dated series in macro tables."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from rollcast.data.calendar import Calendar, spacing_of
from rollcast.data.macro import names
from rollcast.data.macro.monthly import Series
from rollcast.data.macro.regions import region_key
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.tables import Dates, Table, column_key, is_among, parse_dates
from rollcast.data.tables.dates import STEPS
from rollcast.data.tables.layout import is_unnamed
from rollcast.errors import InputError, typed

DATE_COLUMNS = ("date", "observation_date", "period", "month", "quarter", "time", "year", "sasdate")
LABELS = (*DATE_COLUMNS, "simulated", "scenario", "Scenario Name", "realtime_start", "realtime_end")
MAX_VARIABLES = 100
# FRED-MD and FRED-QD have these rows of codes between the header and the data.
TRANSFORM, FACTORS = "transform", "factors"
LOG_DIFFERENCES = (5, 6)  # the transformation codes that mark a series as a growing level


@dataclass
class Finder:
    """Collects the observations of tables that may each hold other variables, regions or years."""

    settings: MacroSettings
    calendar: Calendar
    wanted: Collection[str] | None = None  # None takes every variable that the settings allow
    indices: Collection[str] | None = None  # those of them that are indices, if that is settled
    only: Collection[str] = ()  # the variables that the caller will use, if it knows
    sought: Collection[str] = ()  # the variables that may be guessed from other headings

    def __post_init__(self) -> None:
        self.notes: list[str] = []
        self.levels: set[str] = set()  # the columns that their file marks as levels
        self.unused: list[str] = []  # the variables that `only` left out
        self.region_column = self.settings.region_column

    def series(self, tables: Sequence[Table]) -> list[Series]:
        headings = [name for table in tables for name in table.names]
        split = [_without_code_rows(table) for table in tables]
        tables = [table for table, _ in split]
        self.levels = {column for _, levels in split for column in levels}
        parts = [
            part.assign(table=number)
            for number, table in enumerate(tables)
            for part in self._observations(table, headings)
        ]
        if not parts:
            return []
        seen = pd.concat(parts, ignore_index=True)
        if (count := seen["name"].nunique()) > MAX_VARIABLES:
            raise InputError(
                f"{tables[0].source} has {count} macro variables and the limit is "
                f"{MAX_VARIABLES}. Name those to read, as in "
                f"{typed('macro.keep', list(names.in_order(seen['name'].unique())[:2]))}."
            )
        # One spelling for each region, whichever file or row it is in.
        keys = seen["region"].map({label: region_key(label) for label in seen["region"].unique()})
        seen["region"] = seen["region"].groupby(keys).transform("min")
        found = []
        for _, variable in seen.groupby("name"):
            _check_one_source(variable, tables)
            found += [self._series(rows, tables) for _, rows in variable.groupby("region")]
        return found

    def _observations(self, table: Table, headings: list[str]) -> Iterator[pd.DataFrame]:
        date_column, dates = self._dates(table)
        region_column = self._region_column(table)
        regions = _regions(table, region_column) if region_column else ""
        frame = pd.DataFrame(
            {
                "row": np.arange(len(table)),
                "region": regions,
                "month": dates.months * (self.calendar.step if dates.kind == "number" else 1),
                "day": dates.months if dates.kind == "number" else dates.days.astype(np.int64),
                "step": STEPS.get(dates.kind, self.calendar.step if dates.kind == "number" else 0),
                "closes": _closes_month(dates),
            }
        )
        for column in table.names:
            if column in (date_column, region_column):
                continue
            name, state = self._variable(table, column, headings)
            if name is None or (values := self._numbers(table, column)) is None:
                continue
            part = frame.assign(name=name, column=column, value=values, coded=bool(state))
            yield (part.assign(region=state) if state else part)[~np.isnan(values)]

    def _variable(self, table: Table, column: str, headings: list[str]) -> tuple[str | None, str]:
        settings, state = self.settings, ""
        name = names.known_variable(column, settings)
        if name is None and settings.region_column and (coded := names.state_series(column)):
            name, state = coded
        if name is None or names.is_overridden(column, name, headings, settings):
            taken, name = name, names.own_variable(column, settings)
            named = [*settings.extra, *settings.keep, *settings.columns, *(self.wanted or ())]
            asked = is_among(column, named)
            unasked = taken or _is_federal(table) or is_among(column, LABELS) or is_unnamed(column)
            if name == taken or (unasked and not asked):
                return None, ""
        if not names.is_kept(column, name, headings, settings):
            return None, ""
        if self.only and name not in self.only:
            self.unused.append(name)
            return None, ""
        if self.wanted is not None:
            name = next((own for own in self.wanted if is_among(name, [own])), None)
        return name, state

    def _numbers(self, table: Table, column: str) -> np.ndarray | None:
        """None for a column that is empty or holds text. A stray word is an error."""
        values, words = table.scan(column)
        numbers = np.count_nonzero(~np.isnan(values))
        if len(words) and (numbers >= len(words) or names.known_variable(column, self.settings)):
            table.numbers(column)
        if len(words) or not numbers:
            self.notes.append(f"The macro column {column} was left out, as it is not numeric.")
            return None
        return values

    def _dates(self, table: Table) -> tuple[str, Dates]:
        mapped = self.settings.columns.get("date", "date")
        column = table.find(mapped, *DATE_COLUMNS)
        if column is None and is_unnamed(table.names[0]):
            column = table.names[0]
        column = column or table.require(mapped, remedy="Name it with macro.columns.date=NAME.")
        dates = _dates_with_year(table, column) or table.dates(column)
        if (dates.kind == "number") != self.calendar.numbered:
            units = {True: "period numbers", False: "dates"}
            ours, theirs = units[not self.calendar.numbered], units[self.calendar.numbered]
            raise InputError(
                f"{table.source} counts time in {ours} ({column}) and the loans in {theirs}. "
                f"Give the macro table {theirs} too."
            )
        return column, dates

    def _region_column(self, table: Table) -> str | None:
        named = [self.settings.columns.get("region"), self.settings.region_column]
        usual = ("region", "state") if self.settings.region_column else ("region",)
        column = table.find(*filter(None, named), *usual)
        if column and self.region_column is None:
            if len(table.text(column).unique()) == 1:
                return None
            self.region_column = column
        return column

    def _series(self, rows: pd.DataFrame, tables: Sequence[Table]) -> Series:
        rows = rows.sort_values(["day", "table", "row"]).drop_duplicates(["day", "value"])
        if len(clash := np.flatnonzero(rows["day"].duplicated())):
            one, other = rows.iloc[clash[0] - 1], rows.iloc[clash[0]]
            raise InputError(
                f"{_place(one, tables)} and {_place(other, tables)} give {one['column']} as "
                f"{one['value']:g} and {other['value']:g} for one date. Keep one. Scenarios each "
                "need their own file, and regional series need macro.region_column=NAME."
            )
        monthly = rows.groupby("month")["value"].mean()
        firsts = rows.drop_duplicates("month")
        months = monthly.index.to_numpy(np.int64)
        step = _step(months, rows)
        if len(monthly) < len(rows):
            self.notes.append(f"{rows['name'].iloc[0]} was averaged over each month.")
        if not self.calendar.numbered and not rows["closes"].all():
            months = months - months % step + step - 1
        name, region, column = rows.iloc[0][["name", "region", "column"]]
        values, is_level = monthly.to_numpy(), column in self.levels

        def place(at: int) -> str:
            return _place(firsts.iloc[at], tables)

        return Series(name, region, months, values, step, column, place, is_level)


def _without_code_rows(table: Table) -> tuple[Table, list[str]]:
    """The dated rows of a FRED database, and its columns that are levels. Other tables pass."""
    dates = table.find("sasdate") or table.names[0]
    keys = [column_key(cell) for cell in table.text(dates)[:2].to_pylist()]
    if TRANSFORM not in keys and FACTORS not in keys and not table.find("sasdate"):
        return table, []
    # The files end with a row of commas, which pandas keeps as a row of blanks.
    dated = pc.coalesce(*map(table.text, table.names)).is_valid().to_numpy(zero_copy_only=False)
    dated[: len(keys)] &= ~np.isin(keys, (TRANSFORM, FACTORS))
    levels = []
    if TRANSFORM in keys:
        codes = table.take(np.array([keys.index(TRANSFORM)]))
        levels = [name for name in table.names if codes.scan(name).values[0] in LOG_DIFFERENCES]
    return table.take(dated), levels


def _place(observation: pd.Series, tables: Sequence[Table]) -> str:
    return tables[observation["table"]].place(observation["row"])


def _step(months: np.ndarray, rows: pd.DataFrame) -> int:
    """The months in a period: as 2015 Q1 and 2015 state, or else as the dates' spacing shows."""
    stated = int(rows["step"].min())
    spacing = spacing_of(months) or 1
    if len(months) < len(rows):
        return 1
    return stated or (spacing if spacing in (3, 6, 12) else 1)


def _closes_month(dates: Dates) -> np.ndarray:
    """Which dates are at a month's end. They mark the end of a period, even a fiscal one."""
    return (dates.days + 4).astype("M8[M]") > dates.days.astype("M8[M]")


def _dates_with_year(table: Table, column: str) -> Dates | None:
    """Dates given as a year in one column, and a month or quarter in another."""
    year = table.find("year")
    if year is None or not is_among(column, ("month", "quarter")):
        return None
    parts = table.text(column).fill_null("").to_pylist()
    if any(len(part) > 2 and not part.isalpha() for part in parts):
        return None
    if is_among(column, ["quarter"]):
        parts = ["Q" + part.lstrip("Qq") for part in parts]
    years = table.text(year).fill_null("").to_pylist()
    joined = [f"{whole}-{part}" for whole, part in zip(years, parts, strict=True)]
    return parse_dates(joined, f"{year} and {column}", place=table.place)


def _regions(table: Table, column: str) -> list[str]:
    labels: list[str | None] = table.text(column).to_pylist()
    if None in labels:
        raise InputError(f"{table.place(labels.index(None))}: {column} is blank. Fill it in.")
    return list(filter(None, labels))


def _is_federal(table: Table) -> bool:
    headings = ("Real GDP growth", "Nominal GDP growth", "Real disposable income growth")
    return all(is_among(heading, table.names) for heading in headings)


def _check_one_source(variable: pd.DataFrame, tables: Sequence[Table]) -> None:
    """Two series under different headings must not be spliced into one variable."""
    sources = variable.drop_duplicates(["column", "table"])
    one = sources.iloc[0]
    for _, other in sources.iterrows():
        alike = is_among(other["column"], [one["column"]]) or (one["coded"] and other["coded"])
        if not alike or bool(one["region"]) != bool(other["region"]):
            both = (f"{row['column']} in {tables[row['table']].source}" for row in (one, other))
            raise InputError(
                f"{' and '.join(both)} both give {one['name']}. Remove one, or choose with "
                f"{typed('macro.columns.' + one['name'], 'NAME')}."
            )
