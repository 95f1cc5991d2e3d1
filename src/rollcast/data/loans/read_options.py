"""What a panel is read for, which decides what must be sound in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rollcast.data.loans.schema import ReadingRules, Schema
from rollcast.data.tables.text import is_among
from rollcast.states import StateSpace


class NamedColumns(NamedTuple):
    """Those that the settings of a scoring name, beside the run's own."""

    used: Sequence[str] = ()  # all of them
    codes: Sequence[str] = ()  # which are always text
    shares: Sequence[str] = ()  # these two as in a ReadOptions
    segments: Sequence[str] = ()


@dataclass(frozen=True)
class ReadOptions:
    like: Schema | None = None  # a training panel's periods and column types, to be kept to
    space: StateSpace | None = None  # where the states are known already
    is_space_fixed: bool = False  # as a run's is: no evidence in the data may change it
    columns: tuple[str, ...] | None = None  # the only ones that are used; None is all
    counts_moves: bool = True  # to learn from or measure; scoring needs only the book at a date
    rules: ReadingRules = field(default_factory=ReadingRules)
    shares: tuple[str, ...] = ()  # columns of shares from 0 to 1, in which 35% is 0.35
    segments: tuple[str, ...] = ()  # columns that group loans, in which 007 is no number

    def uses(self, column: str) -> bool:
        """A fault in a column that is not used must stop nothing."""
        return self.columns is None or is_among(column, self.columns)


TO_LEARN = ReadOptions()
