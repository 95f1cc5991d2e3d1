"""Everything that follows from a transition matrix or a sequence of them, from one call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rollcast.classical.discrete.counting import square, stacked
from rollcast.data.calendar import Calendar
from rollcast.data.ratings import matrices
from rollcast.data.ratings.matrices import Matrices, MatrixSettings
from rollcast.data.ratings.snapshots import months_in
from rollcast.data.tables import Source, listing
from rollcast.diagnostics import note, reported, warn, warn_unused
from rollcast.errors import InputError
from rollcast.markov.discrete import chain, long_run, payoffs
from rollcast.results import Showable
from rollcast.state_names import named_defaults
from rollcast.states import StateSpace

LONGEST_HORIZON = 10_000

_note = partial(note, "matrix_method")


@dataclass
class ProjectSettings(MatrixSettings):
    horizon: int = 60  # how many steps to project
    balances: Any = None  # opening accounts or balances: a list, or a mapping by state
    start: str | None = None  # the month of the opening balances, to date the roll rates
    frequency: str = "monthly"  # what one step spans, for those dates
    interest: Any = None  # per step, as a fraction: a number, or a list or mapping by state
    principal: float = 100.0  # the amount lent, for the payoff
    payments: Any = None  # an amount due at every step, or a list of amounts


class Curves(NamedTuple):
    """PDs with a row for each period from 1 and a column for each starting state."""

    cumulative: pd.DataFrame
    marginal: pd.DataFrame
    conditional: pd.DataFrame


class Absorbed(NamedTuple):
    fundamental: pd.DataFrame  # N
    probabilities: pd.DataFrame  # B
    steps: pd.Series


@dataclass(frozen=True, repr=False)
class Projection(Showable):
    """What follows from a transition matrix, or from a sequence of them.

    A result is None if it was not asked for or does not exist; `notes` then say why.

    Attributes:
        space: The states.
        default: The state whose probability is the PD.
        matrix: The matrix of the first step.
        steps: The n-step matrices: the state distribution by horizon and starting state.
        limit: The limit of those matrices.
        stationary: The stationary distribution, if there is just one.
        absorption: The `fundamental` matrix N, the `probabilities` B and the expected `steps`.
        roll_rates: `balances`, by state and period.
        notes: What was assumed, and the warnings that `accept` named.
        pds: The `cumulative`, `marginal` and `conditional` PDs, by period and starting state.
        payoff: The expected payoff of `principal` at `interest`, by period of repayment.
        gain: That payoff less the principal.
        payments: The scheduled and the expected total of `payments`.
        published: The PDs of a file with several horizons, beside the chain's.
    """

    space: StateSpace
    default: str | None
    matrix: pd.DataFrame
    steps: pd.DataFrame
    limit: pd.DataFrame
    stationary: pd.Series | None
    absorption: Absorbed | None
    roll_rates: pd.DataFrame | None
    notes: tuple[str, ...]
    pds: Curves | None = None
    payoff: pd.DataFrame | None = None
    gain: pd.DataFrame | None = None
    payments: pd.DataFrame | None = None
    published: pd.DataFrame | None = None

    def _glance(self) -> tuple[str, pd.DataFrame]:
        line = f"Projection of {len(self.space)} states"
        if self.pds is None:
            return f"{line}: the long-run matrix", self.limit
        return f"{line}: the cumulative PD from each", self.pds.cumulative


def project_matrices(matrix: Source | Sequence[Source], settings: ProjectSettings) -> Projection:
    """Project a file or DataFrame, or a list of them, whose last matrix then holds."""
    if not 1 <= settings.horizon <= LONGEST_HORIZON:
        raise InputError(f"horizon={settings.horizon} must be from 1 to {LONGEST_HORIZON:,} steps.")
    read = matrices.read_matrices(matrix, settings)
    space, names = read.space, read.space.names
    sequence = _sequence(read)
    products = chain.cumulative_products(_for_steps(sequence, settings.horizon))
    default = _default_state(space, settings)
    _warn_of_unused(matrix, read, settings)
    if settings.start is not None and settings.balances is not None:
        _note(f"The dates take the steps as {settings.frequency}. If not, set frequency.")
    projection = Projection(
        space,
        default,
        square(sequence[0], names, names),
        stacked(products[1:], "horizon", range(1, len(products)), names),
        square(_limit(sequence), names, names),
        _stationary(sequence[-1], space),
        _absorption(sequence, space),
        None if settings.balances is None else _roll_rates(products, space, settings),
        tuple(found.text for found in reported() if not found.is_warning),
    )
    if default is None:
        return projection
    return replace(projection, **_credit_results(sequence, read, default, settings))


def _warn_of_unused(
    matrix: Source | Sequence[Source], read: Matrices, settings: ProjectSettings
) -> None:
    if settings.balances is None:
        because = "only roll rates have dates, and they need balances"
        warn_unused(settings, "start frequency", because)
    elif settings.start is None:
        warn_unused(settings, "frequency", "it spaces the dates from start, and rescales no matrix")
    if settings.interest is None:
        warn_unused(settings, "principal", "payoffs need interest")
    sources = matrix if isinstance(matrix, list | tuple) else [matrix]
    matrices.warn_unused_without_files(settings, sources)
    is_stack = len(read.probabilities) > len(sources)
    if not (is_stack or settings.pick or read.horizons):
        warn_unused(settings, "stack", "no file holds several matrices")
    if read.horizons or not is_stack:
        warn_unused(settings, "date_format", "no dates of periods are read")


def _sequence(read: Matrices) -> Tensor:
    sequence = torch.from_numpy(read.probabilities)
    if read.horizons:
        spans = listing(f"{horizon:g}" for horizon in read.horizons)
        _note(f"The file spans the horizons {spans}. One step is the first of them.")
        return sequence[:1]
    if len(sequence) > 1:
        _note(f"Each of the {len(sequence)} matrices is one step; the last then holds.")
    return sequence


def _for_steps(sequence: Tensor, steps: int) -> Tensor:
    """A matrix for each step. The last of the sequence is repeated."""
    return sequence[torch.arange(steps).clamp(max=len(sequence) - 1)]


def _default_state(space: StateSpace, settings: ProjectSettings) -> str | None:
    named = named_defaults(space.names)
    default = settings.default or space.default or (named[0] if len(named) == 1 else None)
    if default is None:
        remedy = f"Choose one of {listing(space.absorbing or space.names)} with default=NAME."
        if space.names[0].isdigit():
            remedy += " Better, name the columns with states=[...], so that NR is recognised too."
        if settings.interest is not None or settings.payments is not None:
            raise InputError(f"Payoffs and payments need a default state. {remedy}")
        tell = warn if space.absorbing else note  # a chain without exits need not be about credit
        cause = "There are no PD curves, since no one state is known to be default."
        tell("no_default_state", cause, remedy)
    elif default in space.transient:
        _note(f"Loans can leave {default}, so the PD is the chance of ever entering it.")
    elif settings.default is None and default not in named:
        _note(f"The absorbing state {default} was taken as default.")
    return default


def _limit(sequence: Tensor) -> Tensor:
    limit, is_periodic = long_run.limit(sequence[-1])
    if is_periodic:
        _note("The chain cycles and has no limit; the mean over a cycle stands in for it.")
    return chain.cumulative_products(sequence[:-1])[-1] @ limit


def _stationary(matrix: Tensor, space: StateSpace) -> pd.Series | None:
    try:
        shares = long_run.stationary_distribution(matrix, space)
    except InputError as not_unique:
        _note(str(not_unique))
        return None
    return pd.Series(shares.numpy(), pd.Index(space.names, name="state"), name="share")


def _absorption(sequence: Tensor, space: StateSpace) -> Absorbed | None:
    if not space.absorbing:
        _note("No state absorbs, so N, B and the time to absorption do not exist.")
        return None
    if cause := chain.why_not_absorbing(sequence[-1], space):
        warn("no_absorption", f"N and B do not exist. {cause}", chain.ABSORBING_REMEDY)
        return None
    solved = long_run.sequence_absorption(sequence, space)
    live = space.transient
    return Absorbed(
        square(solved.fundamental, live, live),
        square(solved.probabilities, live, space.canonical().absorbing),
        square(solved.steps[:, None], live, ["steps"])["steps"],
    )


def _roll_rates(products: Tensor, space: StateSpace, settings: ProjectSettings) -> pd.DataFrame:
    opening = _by_state(settings.balances, space.names, "balances", missing=0.0)
    if opening.min() < 0 or opening.sum() == 0:
        raise InputError("balances must be 0 or more, and not all 0.")
    index = pd.RangeIndex(len(products), name="period")
    if settings.start is not None:
        first, step = Calendar().parse(settings.start, "start"), months_in(settings.frequency)
        index = pd.Index([Calendar().label(first + step * n) for n in index], name="date")
    return pd.DataFrame((opening @ products).numpy(), index, list(space.names))


def _credit_results(
    sequence: Tensor, read: Matrices, default: str, settings: ProjectSettings
) -> dict[str, Any]:
    """The fields of a Projection that need a default state."""
    starts = [name for name in read.space.transient if name != default]

    def curves(steps: int) -> list[Tensor]:
        structure = payoffs.term_structure(_for_steps(sequence, steps), read.space, default)
        return [curve[read.space.indices(starts)] for curve in structure]

    def by_period(values: Tensor) -> pd.DataFrame:
        index = pd.RangeIndex(1, settings.horizon + 1, name="period")
        return pd.DataFrame(values.mT.numpy(), index, starts)

    pds = curves(settings.horizon)
    results: dict[str, Any] = {"pds": Curves(*map(by_period, pds))}
    if settings.interest is not None:
        interest = _interest(settings.interest, starts)[:, None]
        results["payoff"] = by_period(payoffs.expected_payoff(pds[0], settings.principal, interest))
        results["gain"] = results["payoff"] - settings.principal
    if settings.payments is not None:
        due = _numbers(settings.payments, "payments")
        due = due if due.ndim else due.expand(settings.horizon)
        results["payments"] = _payments(due, curves(len(due))[0], starts)
    if len(read.horizons) > 1 and default in read.space.absorbing:
        results["published"] = _beside_published(read, default, starts)
    return results


def _payments(due: Tensor, cumulative_pd: Tensor, starts: list[str]) -> pd.DataFrame:
    expected = [payoffs.expected_payments(cumulative_pd, due, flow) for flow in (False, True)]
    table = torch.stack([due.sum().expand(len(starts)), *expected], dim=1)
    return square(table, starts, ["scheduled", "expected", "expected_continuous"])


def _beside_published(read: Matrices, default: str, starts: list[str]) -> pd.DataFrame:
    tables = {}
    for number, horizon in enumerate(read.horizons):
        steps = round(horizon / read.horizons[0], 6)
        if steps.is_integer():
            power = chain.n_step(torch.from_numpy(read.probabilities[0]), int(steps))
            projected = square(power, read.space.names, read.space.names)
            pair = {"published": read.frame(number)[default], "projected": projected[default]}
            tables[int(steps)] = pd.DataFrame(pair).loc[starts]
    return pd.concat(tables, names=["period"])


def _interest(given: Any, starts: list[str]) -> Tensor:
    rates = _by_state([given] * len(starts) if np.isscalar(given) else given, starts, "interest")
    if rates.abs().max() >= 1:
        raise InputError(f"interest={given} is a fraction for each step: write 5% as 0.05.")
    return rates


def _by_state(
    given: Any, names: Sequence[str], setting: str, missing: float | None = None
) -> Tensor:
    if isinstance(given, Mapping | pd.Series):
        named = {str(name): value for name, value in given.items()}
        odd = [name for name in named if name not in names]
        if odd or (missing is None and len(named) < len(names)):
            cause = f"names {listing(odd)}" if odd else "leaves a state out"
            raise InputError(f"{setting} {cause}. Its states are {listing(names)}.")
        given = [named.get(name, missing) for name in names]
    values = _numbers(given, setting)
    if values.shape != (len(names),):
        raise InputError(f"{setting} needs {len(names)} numbers, for {listing(names)} in turn.")
    return values


def _numbers(given: Any, setting: str) -> Tensor:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{setting}={given} must hold plain numbers, without units or commas.")
    return torch.from_numpy(values)
