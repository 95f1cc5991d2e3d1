"""Warnings for the settings that a fit has no use for."""

from dataclasses import fields
from typing import Any

from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.ratings.matrices import MatrixSettings, warn_idle_without_files
from rollcast.diagnostics import warn_unused


def warn_all_idle(settings: Any, because: str, prefix: str | None = None) -> None:
    warn_unused(settings, " ".join(entry.name for entry in fields(settings)), because, prefix)


def warn_of_idle(
    settings: GeneratorSettings,
    reading: MatrixSettings,
    method: str,
    table: object = None,
    allowed: object = None,
    targets: object = None,
) -> None:
    """What the method and the inputs alone make idle. `table` is the matrix or the counts."""
    plain = not settings.economy
    one_economy = "there are no covariates or regime"
    if method not in ("bayes", "pipeline"):
        because = f"method={method} draws no posterior. Use method=bayes or pipeline"
        warn_all_idle(settings.prior, because, "prior.")
        warn_all_idle(settings.sampler, because, "sampler.")
    elif plain:
        warn_unused(settings.prior, "pooling", one_economy, "prior.")
    if method not in ("entropy", "pipeline"):
        because = f"method={method} meets no targets. Use method=entropy or pipeline"
        warn_all_idle(settings.entropy, because, "entropy.")
        warn_unused(settings, "match", because)
    elif plain:
        warn_unused(settings.entropy, "smoothness", one_economy, "entropy.")
    if allowed is None:
        warn_unused(settings, "allowed_rows", "there is no allowed=FILE")
    if targets is None:
        warn_unused(settings, "targets_rows targets_entries", "there is no targets=FILE")
    if table is None:
        because = "there is no matrix= or counts=. For a history, see the data.* settings"
        warn_unused(reading, "rows entries pick" + " states withdrawn" * (targets is None), because)
        if targets is None and allowed is None:
            warn_unused(reading, "decimal", because)
    warn_unused(reading, "date_format", "no dates are read from a matrix. A history has its own")
    warn_idle_without_files(reading, [table, allowed, targets])
