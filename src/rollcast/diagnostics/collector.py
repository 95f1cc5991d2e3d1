"""The one collector of warnings and notes.

Code anywhere calls `warn` or `note`. A public function or a command opens `collecting`, which
applies the user's `accept` and `strict`, and its result then takes what was `reported`.
"""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from rollcast.diagnostics.codes import CODES
from rollcast.errors import InputError, RollcastWarning, did_you_mean, typed
from rollcast.processes import is_first_process


@dataclass(frozen=True)
class Diagnostic:
    code: str  # a key of CODES. Logic and users go by this, as the message may be reworded
    level: Literal["warning", "note"]
    message: str  # what was found, and what it does to the result
    remedy: str = ""  # what the user can do about it
    accepted: bool = False  # a warning that `accept` turned into a note

    def __post_init__(self) -> None:
        assert self.code in CODES, f"{self.code} is missing from diagnostics/codes.py"

    @property
    def is_warning(self) -> bool:
        return self.level == "warning"

    @property
    def text(self) -> str:
        return f"{self.message} {self.remedy}".strip()


@dataclass
class DiagnosticSettings:
    # The codes of warnings that are known, and are to be recorded as notes.
    accept: list[str] = field(default_factory=list)
    strict: bool = False  # whether any other warning fails the command, with no result written


@dataclass
class _Collector:
    accept: Sequence[str] = ()
    strict: bool = False
    is_silent: bool = False
    is_shared: bool = False
    entries: list[Diagnostic] = field(default_factory=list)


_current: ContextVar[_Collector | None] = ContextVar("diagnostics", default=None)


def warn(code: str, message: str, remedy: str) -> None:
    """Report something that may make a result wrong, and that the user must not miss."""
    report(Diagnostic(code, "warning", message, remedy))


def note(code: str, message: str, remedy: str = "") -> None:
    """Put on record how something was read or worked out."""
    report(Diagnostic(code, "note", message, remedy))


def warn_unused(settings: Any, names: str | None, because: str, prefix: str | None = None) -> None:
    """Warn if any of these settings was changed from its default, though it can have no effect.

    `settings` is a dataclass. `names` are some of its fields, separated by spaces, or None for all.
    """
    defaults = type(settings)()
    prefix = getattr(settings, "prefix", "") if prefix is None else prefix
    listed = [entry.name for entry in fields(settings)] if names is None else names.split()
    if given := [prefix + n for n in listed if getattr(settings, n) != getattr(defaults, n)]:
        verb, them = ("have", "them") if len(given) > 1 else ("has", "it")
        message = f"{', '.join(given)} {verb} no effect here: {because}."
        warn("unused_setting", message, f"Leave {them} out.")


def report(*diagnostics: Diagnostic) -> None:
    """Record each diagnostic once, and show it if it is a warning."""
    collector = _current.get() or _Collector()
    for found in diagnostics:
        if found.is_warning and found.code in collector.accept:
            found = replace(found, level="note", accepted=True)
        if found not in collector.entries:
            collector.entries.append(found)
            if found.is_warning and not collector.is_silent and is_first_process():
                _show(found)


def reported() -> list[Diagnostic]:
    """All that the open collector holds so far, in order."""
    return list((_current.get() or _Collector()).entries)


@contextmanager
def collecting(
    accept: Sequence[str] | None = None, strict: bool = False, *, shared: bool = False
) -> Iterator[None]:
    """Collect the diagnostics of one call.

    A command's collector is `shared`: the public function that it calls goes on using that one.
    """
    for code in accept or ():
        if code not in CODES:
            hint = did_you_mean(code, CODES) or "docs/diagnostics.md lists them."
            raise InputError(f"accept has {code!r}, which is the code of no warning. {hint}")
    outer = _current.get()
    own = _Collector(accept or (), strict, is_shared=shared)
    with _using(outer if outer and outer.is_shared else own):
        yield
        enforce_strict()


@contextmanager
def deferred() -> Iterator[list[Diagnostic]]:
    """Hold back the block's diagnostics in a list, for the caller to `report`, store or drop."""
    with _using(collector := _Collector(is_silent=True)):
        yield collector.entries


def enforce_strict() -> None:
    """Under `strict`, fail if there has been a warning. Call it before long work or a write."""
    collector = _current.get() or _Collector()
    codes = list(dict.fromkeys(found.code for found in collector.entries if found.is_warning))
    if collector.strict and codes:
        raise InputError(
            f"strict=true allows no warning, so no result was written. Mend {', '.join(codes)}, "
            f"or put what is known on record with {typed('accept', [*collector.accept, *codes])}."
        )


@contextmanager
def _using(collector: _Collector) -> Iterator[None]:
    token = _current.set(collector)
    try:
        yield
    finally:
        _current.reset(token)


def _show(found: Diagnostic) -> None:
    """As a RollcastWarning that points at the caller's own line, outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("rollcast.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(RollcastWarning(found.text, code=found.code), stacklevel=level)
