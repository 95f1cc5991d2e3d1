"""How loan files are read."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

from rollcast.data.tables import TableSettings, column_key
from rollcast.errors import InputError
from rollcast.states import LOAN_STATES, StateSpace

FORMATS = ("panel", "fannie", "freddie")
PERIODS = (1, 3, 6, 12)
CONTRACT = ("balance", "rate", "age", "remaining_term", "ltv")
NO_LOANS = "No loans were given. Name a file, folder or glob with data.path."
MAX_STATES = 100
MAX_CATEGORIES = 100_000


@dataclass
class ColumnNames:
    """The file's name for each column that has a meaning. None looks for the name itself."""

    loan_id: str | None = None
    date: str | None = None
    state: str | None = None
    days_past_due: str | None = None
    exit: str | None = None
    forbearance: str | None = None
    balance: str | None = None
    rate: str | None = None
    age: str | None = None
    remaining_term: str | None = None
    ltv: str | None = None
    origination_date: str | None = None  # gives age
    maturity_date: str | None = None  # gives remaining_term


@dataclass
class DataSettings(TableSettings):
    prefix: ClassVar[str] = "data."

    format: str = "panel"  # or fannie, or freddie
    path: str | None = None  # a file, folder or glob
    static: str | None = None  # a second table, with one row per loan
    static_sheet: str | None = None
    wide: str = "state"  # what columns hold that are headed by a date alone
    period: int | None = None  # months from row to row; None takes it from the dates

    columns: ColumnNames = field(default_factory=ColumnNames)
    scale: dict[str, float] = field(default_factory=dict)  # a factor for a numeric column
    ignore: list[str] = field(default_factory=list)
    numeric: list[str] = field(default_factory=list)  # numbers, with any word taken as blank
    categorical: list[str] = field(default_factory=list)

    codes: dict[Any, str] = field(default_factory=dict)  # the file's code: a state
    exit_codes: dict[Any, str] = field(default_factory=dict)
    default_at: int = 180  # days past due
    default_in_forbearance: bool = False
    maturity_window: int = 3  # months
    outcome_ahead: bool = False  # a row's status is the loan's state one period later

    states: list[str] = field(default_factory=list)  # best to worst; empty for the usual seven
    absorbing: list[str] = field(default_factory=list)
    default: str | None = None
    forbidden: list[list[str]] = field(default_factory=list)  # [from, to]

    cache: str | None = None  # where large inputs are prepared; None for the user's cache folder
    cache_above_mb: float = 500
    sort_memory_mb: int = 1_000

    def __post_init__(self) -> None:
        given: Any = self.columns
        if isinstance(given, dict):
            known = [entry.name for entry in fields(ColumnNames)]
            if unknown := sorted(set(given) - set(known)):
                raise InputError(f"data.columns has no {unknown[0]}, only {', '.join(known)}.")
            self.columns = ColumnNames(**given)

    def factor(self, column: str) -> float | None:
        key = column_key(column)
        return next((by for name, by in self.scale.items() if column_key(name) == key), None)

    def check(self) -> None:
        for name, sound, remedy in (
            ("format", self.format in FORMATS, f"choose one of {', '.join(FORMATS)}"),
            ("period", self.period in (None, *PERIODS), "give 1, 3, 6 or 12 months"),
            ("default_at", self.default_at > 0, "give days past due, such as 90 or 180"),
            ("maturity_window", self.maturity_window >= 0, "give 0 or more months"),
            ("sort_memory_mb", self.sort_memory_mb >= 100, "give at least 100"),
            ("scale", all(0 < by < 1e12 for by in self.scale.values()), "factors must be positive"),
            ("forbidden", all(len(move) == 2 for move in self.forbidden), "list [from, to] pairs"),
        ):
            if not sound:
                raise InputError(f"data.{name}={getattr(self, name)}: {remedy}.")

    def space(self) -> StateSpace:
        """The states in canonical order. Names from the usual seven keep their meaning."""
        names = tuple(map(str, self.states)) or LOAN_STATES.names
        if len(names) > MAX_STATES:
            raise InputError(f"data.states has {len(names)} states. The limit is {MAX_STATES}.")
        default = self.default or (LOAN_STATES.default if LOAN_STATES.default in names else None)
        absorbing = [*(self.absorbing or set(LOAN_STATES.absorbing) & set(names))]
        absorbing += [default] if default else []
        space = StateSpace(names, tuple(absorbing), default=default).canonical()
        if not space.transient:
            raise InputError("Every one of data.states absorbs. List a state that loans can leave.")
        return replace(space, forbidden=tuple((start, end) for start, end in self.forbidden))
