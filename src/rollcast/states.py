"""The states of a chain and the moves between them."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import takewhile

from rollcast.errors import InputError

ARREARS = re.compile(r"dpd|late|arrear|delinq|past.?due|overdue|forecl|(?<!\d)(30|60|90)", re.I)
PAYOFF = re.compile(r"prepa|paid|payoff|repa|refinanc|redeem", re.I)


@dataclass(frozen=True)
class StateSpace:
    """State names in matrix order, with transient states listed from best to worst.

    `forbidden` holds the structural zeros as (from, to). `default` names the absorbing
    state whose probability is the PD, if there is one.
    """

    names: tuple[str, ...]
    absorbing: tuple[str, ...] = ()
    forbidden: tuple[tuple[str, str], ...] = ()
    default: str | None = None

    def __post_init__(self) -> None:
        # JSON and YAML hand over lists, and a state space must be hashable.
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "absorbing", tuple(self.absorbing))
        object.__setattr__(self, "forbidden", tuple(tuple(move) for move in self.forbidden))
        for name in self.names:
            if self.names.count(name) > 1:
                raise InputError(f"State {name!r} is listed twice. Give each state one name.")
        for name in (*self.absorbing, *(name for move in self.forbidden for name in move)):
            self.index(name)
        if self.default is not None and self.default not in self.absorbing:
            raise InputError(
                f"The default state {self.default!r} must be one of the absorbing states "
                f"({', '.join(self.absorbing) or 'there are none'})."
            )
        for name, row in zip(self.names, self.allowed(), strict=True):
            if not any(row):
                raise InputError(f"Every move out of {name!r} is forbidden. Allow at least one.")

    def __len__(self) -> int:
        return len(self.names)

    @property
    def transient(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.absorbing)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"Unknown state {name!r}. The states are {', '.join(self.names)}.")
        return self.names.index(name)

    def allowed(self) -> list[list[bool]]:
        """The [from][to] mask of possible moves. An absorbing state can only stay."""
        return [
            [
                start == end if start in self.absorbing else (start, end) not in self.forbidden
                for end in self.names
            ]
            for start in self.names
        ]

    def canonical(self) -> StateSpace:
        """The same states with the transient ones first, so matrices read [[Q, R], [0, I]]."""
        absorbing = tuple(name for name in self.names if name in self.absorbing)
        return replace(self, names=self.transient + absorbing, absorbing=absorbing)


LOAN_STATES = StateSpace(
    names=("performing", "dpd30", "dpd60", "dpd90", "default", "prepaid", "matured"),
    absorbing=("default", "prepaid", "matured"),
    default="default",
)


def with_maturity(space: StateSpace) -> StateSpace:
    """The state space with a `matured` state, which loans that have a term need."""
    if "matured" in space.absorbing:
        return space
    return replace(space, names=(*space.names, "matured"), absorbing=(*space.absorbing, "matured"))


def paying_states(space: StateSpace) -> list[int]:
    """The transient states in which a loan is repaid at its term: those before any arrears."""
    worse = takewhile(lambda name: not ARREARS.search(name), space.transient[1:])
    return [space.index(name) for name in (space.transient[0], *worse)]


def payoff_states(space: StateSpace) -> list[str]:
    """The absorbing states whose names say that the loan was repaid early."""
    exits = (name for name in space.absorbing if name != space.default)
    return [name for name in exits if PAYOFF.search(name) and "unpaid" not in name.lower()]
