"""The stages of a fit, and what each of them found."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rollcast.classical.continuous.chain import Chain
from rollcast.data.audit import Audit
from rollcast.diagnostics import warn
from rollcast.markov.continuous.embedding import Embedding
from rollcast.markov.continuous.models import Linear
from rollcast.results import Showable


@dataclass(repr=False)
class GeneratorFit(Showable):
    """A fitted continuous-time chain, with the stages that led to it.

    Attributes:
        method: The method that was used.
        stages: The chain after each stage, in order.
        details: Each stage's figures, such as its log-likelihood and whether it converged.
        intervals: How many intervals were observed. None for a matrix of probabilities.
        embedding: Whether a matrix, or the frequencies of counts, has an exact generator.
        residuals: Each target of the entropy step, and the chain's value before and after it.
        audit: The rows of an event history that were read, used and excluded.
        notes: What was assumed, and the warnings that `accept` named.
        warnings: What may make the fit wrong.
    """

    method: str
    stages: dict[str, Chain] = field(default_factory=dict)
    details: dict[str, dict[str, Any]] = field(default_factory=dict)
    intervals: float | None = None
    embedding: Embedding | None = None
    residuals: pd.DataFrame | None = None
    audit: Audit | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def chain(self) -> Chain:
        """The result: the chain after the last stage."""
        return list(self.stages.values())[-1]

    @property
    def log_likelihood(self) -> float | None:
        """Of the result. A matrix of probabilities has none."""
        return list(self.details.values())[-1].get("log_likelihood")

    def to_dict(self) -> dict[str, Any]:
        space, model = self.chain.space, self.chain.model
        summary: dict[str, Any] = {
            "method": self.method,
            "model": type(model).__name__.lower(),
            "states": space.names,
            "absorbing": space.absorbing,
            "covariates": model.covariates,
            "intervals": self.intervals,
            "log_likelihood": self.log_likelihood,
            "converged": all(stage.get("converged", True) for stage in self.details.values()),
            "stages": self.details,
        }
        if isinstance(model, Linear):
            limits = zip(model.low, model.high, strict=True)
            summary["ranges"] = dict(zip(model.covariates, limits, strict=True))
            means = model.values(self.chain.average)
            summary["means"] = dict(zip(model.covariates, means, strict=True))
        if self.embedding:
            summary["embedding"] = {
                "embeddable": self.embedding.embeddable,
                "causes": self.embedding.causes,
                "repairs": {
                    name: {"error": repair.error, "largest_error": repair.largest_error}
                    for name, repair in self.embedding.repairs.items()
                },
            }
        return summary | {"notes": self.notes, "warnings": self.warnings}

    def warn(self, message: str) -> None:
        """Add a warning of your own to `warnings`, and show it."""
        self.warnings.append(message)
        warn("added_by_user", message, "")

    def _glance(self) -> tuple[str, pd.DataFrame]:
        line, table = self.chain._glance()
        return f"GeneratorFit by {self.method}. {line}", table
