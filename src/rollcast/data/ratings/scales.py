"""What the names of states say about them: their order, and which of them end a loan."""

import re
from collections.abc import Iterable, Sequence

from rollcast.errors import InputError, warn
from rollcast.states import LOAN_STATES, StateSpace

MOST_STATES = 127  # states are kept as int8
WITHDRAWN = ("NR", "WR", "WD", "withdrawn", "not rated")
DEFAULTS = ("default", "defaulted", "chargeoff", "chargedoff", "writeoff", "writtenoff")
OTHER_EXITS = ("prepaid", "matured", "repaid", "paidoff", "fullypaid", "closed")
LETTER_GRADES = ["AAA", "AA", "A", "BBB", "BAA", "BB", "BA", "B", "CCC", "CAA", "CC", "CA", "C"]
LETTER_GRADES += ["RD", "SD", "D"]
GRADE = re.compile(r"(?:\(P\))?([A-Z]+)([-+123]?)(?:/CC?)?(?:-PD)?")
NOTCHES = {"+": 0, "1": 0, "": 1, "2": 1, "-": 2, "3": 2}
HEALTHY = ("performing", "current", "good")


def is_withdrawn(name: str, labels: Iterable[str] = WITHDRAWN) -> bool:
    return _key(name) in map(_key, labels)


def named_defaults(names: Sequence[str]) -> list[str]:
    """The states whose names mean default. D does not on a scale that goes on to E."""
    grades = () if any(re.fullmatch(r"[Ee]\d?", name) for name in names) else ("D", "D-PD")
    return [name for name in names if _key(name) in DEFAULTS or name.upper() in grades]


def find_default(names: Sequence[str], absorbing: Sequence[str]) -> str | None:
    """The one absorbing state that is named as default, or else the only one that could be."""
    named = named_defaults(names)
    unnamed = [n for n in absorbing if _key(n) not in OTHER_EXITS and not is_withdrawn(n)]
    candidates = [name for name in named if name in absorbing] if named else unnamed
    return candidates[0] if len(candidates) == 1 else None


def named_space(names: Sequence[str], absorbing: Sequence[str] | None = None) -> StateSpace:
    """States in the given order. Unless told, those named as default or payoff absorb."""
    if len(names) > MOST_STATES:
        raise InputError(
            f"There are {len(names):,} different states, and the limit is {MOST_STATES}. "
            "Check which column holds the state, or group its values."
        )
    if absorbing is None:
        defaults = named_defaults(names)
        absorbing = [name for name in names if name in defaults or _key(name) in OTHER_EXITS]
    return StateSpace(tuple(names), tuple(absorbing), default=find_default(names, absorbing))


def found_states(labels: Iterable[str]) -> list[str]:
    """The states behind a column's labels, whatever their case, and best first if names tell.

    Agency grades and loan states have their own order; other names go by letter and number.
    """
    spellings = {label.casefold(): label for label in sorted(labels, reverse=True)}
    names = sorted(spellings.values(), key=_natural)
    ranks = {name: _agency_rank(name) for name in names}
    strays = [n for n in names if ranks[n] is None and _key(n) not in DEFAULTS + OTHER_EXITS]
    agency = any(ranks[name] and re.match(r"[A-Za-z]{2}", name) for name in names)
    if agency or not strays:
        names.sort(key=lambda name: ranks[name] or (len(LETTER_GRADES), 0))
    if agency and strays:
        warn(
            f"{', '.join(map(repr, strays[:5]))}: not a grade like the other states, but kept as a "
            "state. If that is wrong, map it with data.codes or list it in data.withdrawn."
        )
    known = {name: place for place, name in enumerate(LOAN_STATES.names)}
    return sorted(names, key=lambda name: 0 if _key(name) in HEALTHY else known.get(name, 3.5))


def describe(space: StateSpace) -> str:
    absorbing = ", ".join(space.absorbing) or "none"
    return (
        f"The states were read from the data as {', '.join(space.names)}; absorbing: {absorbing}."
    )


def _key(name: str) -> str:
    return re.sub(r"[\s_]|-(?=.)", "", name.casefold())


def _agency_rank(name: str) -> tuple[int, int] | None:
    grade = GRADE.fullmatch(name.upper())
    if grade is None or grade[1] not in LETTER_GRADES:
        return None
    return LETTER_GRADES.index(grade[1]), NOTCHES[grade[2]]


def _natural(name: str) -> list[tuple[int, int, str]]:
    parts = re.findall(r"^-\d+|\d+|\D+", name.casefold())
    return [(0, int(p), "") if re.fullmatch(r"-?\d+", p) else (1, 0, p) for p in parts]
