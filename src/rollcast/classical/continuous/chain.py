"""A chain whose states have names, and the tables that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from rollcast.data.macro.finder import LABELS
from rollcast.data.tables import is_among, listing
from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.markov.continuous import generators, gibbs
from rollcast.markov.continuous.information import Uncertainty
from rollcast.markov.continuous.models import Homogeneous, Linear, Model
from rollcast.markov.continuous.uniformisation import simulate_paths
from rollcast.markov.discrete.counts import check_level
from rollcast.results import Showable
from rollcast.states import StateSpace, named_space

LEVEL = 0.9
CURVE_DRAWS = 1000  # about how many posterior draws a PD interval rests on

# Covariate values that hold for ever, or a table with a row for each month; None is the average.
Conditions: TypeAlias = Mapping[str, Any] | pd.DataFrame | None


def allowed_rates(space: StateSpace) -> np.ndarray:
    """The [K, K] mask of rates that may be above 0."""
    return np.array(space.allowed()) & ~np.eye(len(space), dtype=bool)


@dataclass(frozen=True, repr=False)
class Chain(Showable):
    """A continuous-time chain with rates per year: Q(x) = Σ w_v(x) components[v].

    Attributes:
        space: The K states.
        model: How the weights w follow from the covariates x.
        components: The V generators that are mixed, as [V, K, K].
        average: The weights of the sample's average economy, as [V].
        uncertainty: The covariance of the rates, after maximum likelihood.
        draws: The rates as [chains, draws, V, allowed transitions], after Gibbs sampling.
    """

    space: StateSpace
    model: Model
    components: np.ndarray
    average: np.ndarray
    uncertainty: Uncertainty | None = None
    draws: np.ndarray | None = None

    @classmethod
    def from_generator(cls, generator: pd.DataFrame, default: str | None = None) -> Self:
        """The chain of a generator that you already have.

        Args:
            generator: Rates per year, with the states as index and as columns.
                An empty row absorbs.
            default: The state whose probability is the PD, if its name does not tell.

        Returns:
            A chain without covariates or intervals.

        Example:
            >>> states = ["good", "default"]
            >>> rates = pd.DataFrame([[-0.1, 0.1], [0, 0]], index=states, columns=states)
            >>> chain = rollcast.Chain.from_generator(rates)
            >>> chain.space.default
            'default'
        """
        square = pd.DataFrame(generator).rename(index=str, columns=str)
        names = list(square.columns)
        if sorted(square.index) != sorted(names):
            raise InputError("A generator needs the same state names as its index and its columns.")
        rates = generators.validated(square.loc[names], names)
        absorbing = [name for name, row in zip(names, rates, strict=True) if not row.any()]
        space = named_space(names, absorbing)
        space = replace(space, default=default or space.default)
        return cls(space, Homogeneous(), rates[None], np.ones(1))

    @property
    def has_intervals(self) -> bool:
        return self.draws is not None or self.uncertainty is not None

    def generator(self, at: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The generator Q(x) in one economy.

        Args:
            at: The value of each covariate. Without it, the sample's average economy.

        Returns:
            Rates per year, as [from, to].

        Example:
            >>> states = ["good", "default"]
            >>> rates = pd.DataFrame([[-0.1, 0.1], [0, 0]], index=states, columns=states)
            >>> chain = rollcast.Chain.from_generator(rates)
            >>> chain.generator().loc["good"].tolist()
            [-0.1, 0.1]
        """
        return self._square(np.tensordot(self._one_economy(at), self.components, 1))

    def matrix(self, years: float = 1.0, at: Conditions = None) -> pd.DataFrame:
        """The transition matrix over some span of time.

        Args:
            years: The span. 1 / 12 gives the monthly matrix.
            at: The value of each covariate, or a table of them with a row for each month.
                Without it, the sample's average economy.

        Returns:
            Probabilities, as [from, to].

        Example:
            >>> states = ["good", "default"]
            >>> rates = pd.DataFrame([[-0.1, 0.1], [0, 0]], index=states, columns=states)
            >>> chain = rollcast.Chain.from_generator(rates)
            >>> chain.matrix(years=1).loc["good"].round(3).tolist()
            [0.905, 0.095]
        """
        if isinstance(at, pd.DataFrame):
            return self._square(self._matrices(self.components, [years], at)[0])
        return self._square(generators.transition_matrix(self.generator(at), years))

    def pd_curves(self, years: ArrayLike, at: Conditions = None) -> pd.DataFrame:
        """The cumulative PD from each live state.

        Args:
            years: The horizons.
            at: The value of each covariate, or a table of them with a row for each month.
                Without it, the sample's average economy.

        Returns:
            A row for each horizon and a column for each starting state.

        Example:
            >>> states = ["good", "default"]
            >>> rates = pd.DataFrame([[-0.1, 0.1], [0, 0]], index=states, columns=states)
            >>> chain = rollcast.Chain.from_generator(rates)
            >>> chain.pd_curves([1, 5])["good"].round(3).tolist()
            [0.095, 0.393]
        """
        index = pd.Index(np.atleast_1d(years), name="years")
        return pd.DataFrame(self._pd(self.components, index, at), index, self.space.transient)

    def pd_table(self, years: ArrayLike, at: Conditions = None) -> pd.DataFrame:
        """The PD curves in long form: `years`, `from` and `pd`."""
        curves = self.pd_curves(years, at).rename_axis(columns="from")
        return curves.stack().rename("pd").reset_index()

    def pd_intervals(
        self, years: ArrayLike, at: Conditions = None, level: float = LEVEL
    ) -> pd.DataFrame:
        """Cumulative PDs with equal-tailed credible intervals, after Gibbs sampling.

        Args:
            years: The horizons.
            at: The value of each covariate, or a table of them with a row for each month.
                Without it, the sample's average economy.
            level: The coverage of the intervals.

        Returns:
            The columns `years`, `from`, `pd`, `lower` and `upper`.

        Example:
            >>> states = ["good", "default"]
            >>> counts = pd.DataFrame([[450, 50], [0, 0]], index=states, columns=states)
            >>> sampler = {"draws": 200, "burn_in": 20}
            >>> fit = rollcast.fit_generator(counts=counts, method="bayes", sampler=sampler)
            >>> fit.chain.pd_intervals([1])[["lower", "upper"]].round(1).to_numpy().tolist()
            [[0.1, 0.1]]
        """
        if self.draws is None:
            raise InputError("Credible intervals need method=bayes or method=pipeline.")
        at = self._without_unused(at)
        draws = self.draws.reshape(-1, *self.draws.shape[2:])
        stride = max(len(draws) // CURVE_DRAWS, 1)
        thinned = generators.from_moves(draws[::stride], allowed_rates(self.space))
        parts = np.array_split(thinned, 10)  # a long monthly path would not fit in one piece
        sampled = np.concatenate([self._pd(part, years, at) for part in parts])
        lower, upper = np.quantile(sampled, _tails(level), axis=0)
        return self.pd_table(years, at).assign(lower=lower.ravel(), upper=upper.ravel())

    def rates(self, at: Mapping[str, Any] | None = None, level: float = LEVEL) -> pd.DataFrame:
        """Each allowed rate in one economy, with its error and interval if the fit gives them.

        Args:
            at: The value of each covariate. Without it, the sample's average economy.
            level: The coverage of the intervals.

        Returns:
            The columns `from`, `to` and `rate`, and perhaps `error`, `lower` and `upper`, with
            `identified` after maximum likelihood, or `r_hat` and `ess` after Gibbs sampling.

        Example:
            >>> states = ["good", "default"]
            >>> counts = pd.DataFrame([[450, 50], [0, 0]], index=states, columns=states)
            >>> rollcast.fit_generator(counts=counts).chain.rates()["error"].round(3).tolist()
            [0.015]
        """
        self._warn_of_unused_level(level)
        return self._rates(self._one_economy(at), level, signed=False)

    def coefficients(self, level: float = LEVEL) -> pd.DataFrame:
        """Each term of the model: the intercept Q₀ and the slopes Q_m, or each regime's rates.

        Args:
            level: The coverage of the intervals.

        Returns:
            The columns of `rates`, after one for the `term`.

        Example:
            >>> states = ["good", "default"]
            >>> rates = pd.DataFrame([[-0.1, 0.1], [0, 0]], index=states, columns=states)
            >>> chain = rollcast.Chain.from_generator(rates)
            >>> chain.coefficients()["rate"].tolist()
            [0.1]
        """
        self._warn_of_unused_level(level)
        signed = isinstance(self.model, Linear)
        tables = [self._rates(row, level, signed) for row in self.model.coefficients]
        joined = pd.concat(tables, keys=self.model.terms, names=["term"])
        return joined.reset_index("term").reset_index(drop=True)

    def simulate(
        self, loans: Mapping[str, int], years: float, at: Conditions = None, seed: int = 0
    ) -> pd.DataFrame:
        """A simulated event history, with every transition at its true time.

        Args:
            loans: How many loans start in each state.
            years: How long they are followed. A loan that is still live has a closing row then.
            at: The value of each covariate, or a table of them with a row for each month.
                Without it, the sample's average economy.
            seed: The seed of the draws.

        Returns:
            The columns `loan_id`, `time` in years, and `state`.

        Example:
            >>> states = ["good", "default"]
            >>> rates = pd.DataFrame([[-0.1, 0.1], [0, 0]], index=states, columns=states)
            >>> chain = rollcast.Chain.from_generator(rates)
            >>> chain.simulate({"good": 50}, years=3)["loan_id"].nunique()
            50
        """
        rates, durations = self._path(self.components, at, years)
        generators.path_matrices(rates, durations, [years])  # refuses a path that is too short
        durations = np.diff(np.cumsum(durations).clip(max=years), prepend=0)
        start = np.repeat(self.space.indices(loans), list(loans.values()))
        paths = simulate_paths(rates, durations, start, np.random.default_rng(seed))
        final = paths.at(years)
        live = np.flatnonzero(allowed_rates(self.space)[final].any(1))
        history = {
            "loan_id": np.append(paths.path, live),
            "time": np.append(paths.time, np.full(len(live), years)),
            "state": np.array(self.space.names)[np.append(paths.state, final[live])],
        }
        table = pd.DataFrame(history).sort_values(["loan_id", "time"], ignore_index=True)
        return table.astype({"loan_id": str})

    def weights(self, at: Conditions) -> np.ndarray:
        """The components' weights, as [rows of `at`, V]."""
        if at is None or (not isinstance(at, pd.DataFrame) and not at):
            return self.average[None]
        at, names = self._without_unused(at), list(self.model.covariates)
        assert at is not None
        table = at if isinstance(at, pd.DataFrame) else pd.DataFrame([dict(at)])
        if set(names) - set(table) or (table is not at and set(table) - set(names)):
            raise InputError(
                f"The economy gives {listing(map(str, table))}, but this model's rates depend on "
                f"{listing(names) or 'nothing'}. Give a value for exactly those."
            )
        return self.model.weights(table[names])

    def _without_unused(self, at: Conditions) -> Conditions:
        """A path without the series that the rates do not follow. Dates and labels may stay."""
        names = self.model.covariates
        if not isinstance(at, pd.DataFrame) or set(names) - set(at):
            return at
        series = at.select_dtypes("number") if names else at
        unused = [c for c in series if c not in names and not is_among(c, LABELS)]
        if unused:
            warn(
                "unused_setting",
                f"The path of {listing(unused)} has no effect here: these rates depend on "
                f"{listing(names) or 'nothing'}.",
                "Fit with covariates to follow a series.",
            )
        return at.drop(columns=unused)

    def _one_economy(self, at: Conditions) -> np.ndarray:
        weights = self.weights(at)
        if (weights != weights[0]).any():
            cause = "Rates have one economy, so the rows of `at` after the first have no effect."
            warn("unused_setting", cause, "Give one row.")
        return weights[0]

    def _warn_of_unused_level(self, level: float) -> None:
        if level != LEVEL and not self.has_intervals:
            cause = "level has no effect here: only method=mle, bayes and pipeline give intervals."
            warn("unused_setting", cause, "Leave it out.")

    def _path(
        self, components: np.ndarray, at: Conditions, years: float
    ) -> tuple[np.ndarray, np.ndarray]:
        rates = np.einsum("tv,...vij->...tij", self.weights(at), components)
        duration = 1 / 12 if isinstance(at, pd.DataFrame) else years
        return rates, np.full(rates.shape[-3], duration)

    def _matrices(self, components: np.ndarray, years: ArrayLike, at: Conditions) -> np.ndarray:
        rates, durations = self._path(components, at, np.max(years))
        return generators.path_matrices(rates, durations, np.atleast_1d(years))

    def _pd(self, components: np.ndarray, years: ArrayLike, at: Conditions) -> np.ndarray:
        if self.space.default is None:
            raise InputError("No absorbing state is known as default. Name it with default=STATE.")
        live = self.space.indices(self.space.transient)
        default = self.space.index(self.space.default)
        return self._matrices(components, years, at)[..., live, default]

    def _rates(self, combination: np.ndarray, level: float, signed: bool) -> pd.DataFrame:
        allowed, names = allowed_rates(self.space), np.array(self.space.names)
        start, end = np.nonzero(allowed)
        rate = combination @ self.components[:, allowed]
        columns = {"from": names[start], "to": names[end], "rate": rate}
        if self.draws is not None:
            draws = np.einsum("v,cdva->cda", combination, self.draws)
            lower, upper = np.quantile(draws, _tails(level), axis=(0, 1))
            columns |= {"error": draws.std((0, 1)), "lower": lower, "upper": upper}
            columns["r_hat"] = gibbs.r_hat(draws)
            columns["ess"] = gibbs.effective_sample_size(draws)
        elif self.uncertainty is not None:
            error = self.uncertainty.errors(combination)
            offsets = ndtri(_tails(level))[:, None] * error
            with np.errstate(over="ignore"):  # a rate's interval is symmetric in its logarithm
                lower, upper = rate + offsets if signed else rate * np.exp(offsets / rate)
            columns |= {"error": error, "lower": lower, "upper": upper}
            columns["identified"] = ~self.uncertainty.unidentified[combination != 0].any(0)
        return pd.DataFrame(columns)

    def _square(self, matrix: np.ndarray) -> pd.DataFrame:
        names = list(self.space.names)
        return pd.DataFrame(matrix + 0.0, pd.Index(names, name="from"), names)  # -0.0 becomes 0.0

    def _glance(self) -> tuple[str, pd.DataFrame]:
        economy = " in the average economy" if self.model.covariates else ""
        return f"Chain of {len(self.space)} states: rates per year{economy}", self.generator()


def _tails(level: float) -> np.ndarray:
    check_level(level)
    return np.array([1 - level, 1 + level]) / 2
