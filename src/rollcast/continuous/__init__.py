"""Continuous-time chains with labels: from a table to rates, intervals and PD curves."""

from rollcast.continuous.chain import Chain
from rollcast.continuous.fit import fit_counts, fit_history, fit_matrix
from rollcast.continuous.result import GeneratorFit
from rollcast.continuous.settings import GeneratorSettings
from rollcast.ctmc.entropy import Entropy
from rollcast.ctmc.gibbs import Sampler
from rollcast.ctmc.priors import Prior

__all__ = [
    "Chain",
    "Entropy",
    "GeneratorFit",
    "GeneratorSettings",
    "Prior",
    "Sampler",
    "fit_counts",
    "fit_history",
    "fit_matrix",
]
