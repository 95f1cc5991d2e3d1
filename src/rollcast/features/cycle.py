"""The credit cycle: shifts in the log odds that all loans share, added to the network's own.

    shift(t) = Σ coefficient × term(t)  +  latest period effect × ½^(months since / half-life)

The terms carry the response that is borrowed from an industry, and act on falling behind. A period
effect is what the economy left unexplained in a period, for each of the FAMILIES of transitions.
"""

from dataclasses import dataclass, field

import numpy as np

from rollcast.data.macro.series import Macro
from rollcast.features.economy import fading_sum, transformed

FAMILIES = ("falling behind", "rolling on", "prepaying")
# The half-life, in months, of the moving average from which a gap is measured.
RATE_MEMORY, INDEX_MEMORY = 12, 24


@dataclass(frozen=True)
class CycleTerm:
    """A macro variable in one form, with its coefficient in log odds for each point."""

    variable: str
    form: str  # level, growth (of an index, in % over a year) or gap (above its moving average)
    sign: int  # 1 if a rise is adverse, and -1 if a fall is
    industry: float = 0.0  # the industry's coefficient, which is the prior's mean
    book: float = 0.0  # the one that the book alone would give
    coefficient: float = 0.0  # the one that is used, after the book's evidence
    centre: float = 0.0  # the term's mean in training

    def values(self, macro: Macro) -> np.ndarray:
        """[regions, months], signed so that more is worse."""
        if self.form == "growth":
            series = 100 * transformed(macro, self.variable, "growth")
        else:
            series = transformed(macro, self.variable, "level")
        if self.form == "gap":
            is_index = self.variable in macro.indices
            series = 100 * np.log(series) if is_index else series
            decay = 0.5 ** (1 / (INDEX_MEMORY if is_index else RATE_MEMORY))
            changes = np.diff(series, prepend=series[:, :1])
            # Before a history begins, an index is taken to have grown as in its first year.
            earlier = changes[:, 1:13].mean(1, keepdims=True) if is_index else 0 * series[:, :1]
            changes[:, :1] = earlier / (1 - decay)
            series = fading_sum(decay * changes, decay)
        return self.sign * series - self.centre


@dataclass(frozen=True)
class PeriodEffects:
    """Of one family, in each period of training."""

    effects: list[float]
    half_life: float  # in months


@dataclass(frozen=True)
class Cycle:
    exceptional: list[list[int]] = field(default_factory=list)  # each period's first and last month
    terms: list[CycleTerm] = field(default_factory=list)
    covariance: list[list[float]] = field(default_factory=list)  # of the terms' coefficients
    months: list[int] = field(default_factory=list)  # in which the periods of training start
    periods: list[PeriodEffects] = field(default_factory=list)  # by family
    # By month, what each family really did in an exceptional period. No forecast uses these.
    exceptional_effects: dict[str, list[float]] = field(default_factory=dict)

    @property
    def borrowed(self) -> list[str]:
        """The variables whose response has an industry's as its prior."""
        return list(dict.fromkeys(term.variable for term in self.terms))

    def term_values(self, macro: Macro) -> np.ndarray:
        """[regions, months, terms]"""
        values = np.zeros((*macro.values.shape[:2], len(self.terms)))
        for place, term in enumerate(self.terms):
            values[..., place] = term.values(macro)
        return values

    def fading_effects(self, months: np.ndarray) -> np.ndarray:
        """[months, FAMILIES]: the latest period effects, for moves that start after training."""
        effects = np.zeros((len(months), len(FAMILIES)))
        for place, family in enumerate(self.periods):
            since = months - self.months[-1]
            effects[since > 0, place] = family.effects[-1] * 0.5 ** (
                since[since > 0] / family.half_life
            )
        return effects

    def shifts(self, macro: Macro) -> np.ndarray:
        """[time, FAMILIES] log odds, with time flat as in an Economy."""
        fading = self.fading_effects(np.arange(macro.start, macro.end + 1))
        shifts = np.tile(fading, (len(macro.values), 1, 1))
        shifts[..., 0] += self.term_values(macro) @ [term.coefficient for term in self.terms]
        return shifts.reshape(-1, len(FAMILIES))

    def measured_shifts(self, macro: Macro) -> np.ndarray:
        """The `exceptional_effects`, in the same shape."""
        none = [0.0] * len(FAMILIES)
        months = map(str, range(macro.start, macro.end + 1))
        effects = [self.exceptional_effects.get(month, none) for month in months]
        return np.tile(effects, (len(macro.values), 1))
