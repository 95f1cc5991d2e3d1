"""Continuous-time chains with labels: from a table to rates, intervals and PD curves."""

from rollcast.ctmc.entropy import Entropy
from rollcast.ctmc.gibbs import Sampler
from rollcast.ctmc.priors import Prior
from rollcast.evaluation.continuous.chain import Chain
from rollcast.evaluation.continuous.fit import fit_counts, fit_history, fit_matrix
from rollcast.evaluation.continuous.result import GeneratorFit
from rollcast.evaluation.continuous.settings import GeneratorSettings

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
