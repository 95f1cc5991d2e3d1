"""Population stability: how far each column has moved from its distribution in training."""

from typing import Any

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Category, Panel

SAMPLE_ROWS = 200_000
NUMERIC_BINS = 10
COMMON_SHARE = 0.01  # rarer labels are pooled
LEAST_SHARE = 1e-4  # stands for an empty bin, whose logarithm would be infinite
MODERATE, LARGE = 0.1, 0.25  # the customary limits


def profile(panel: Panel, rows: np.ndarray) -> dict[str, Any]:
    """The binned distribution of the state and of every column over `rows`, fit for JSON."""
    rows = _sample(rows)
    columns: dict[str, Any] = {}
    for name, values in _columns(panel, rows).items():
        bins = _common_labels(values) if isinstance(values, Category) else _edges(values)
        columns[name] = bins | {"shares": _shares(values, bins).tolist()}
    return columns


def stability_table(trained: dict[str, Any], panel: Panel, rows: np.ndarray) -> pd.DataFrame:
    """PSI = Σ (now - then) log(now / then) over each column's training bins, largest first."""
    found = {}
    for name, values in _columns(panel, _sample(rows)).items():
        if name in trained:
            then = np.maximum(trained[name]["shares"], LEAST_SHARE)
            now = np.maximum(_shares(values, trained[name]), LEAST_SHARE)
            found[name] = float((now - then) @ np.log(now / then))
    table = pd.DataFrame({"column": list(found), "psi": list(found.values())})
    grade = np.searchsorted([MODERATE, LARGE], table["psi"], side="right")
    table["shift"] = np.array(["small", "moderate", "large"])[grade]
    return table.sort_values("psi", ascending=False, kind="stable", ignore_index=True)


def _sample(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= SAMPLE_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, SAMPLE_ROWS, replace=False))


def _columns(panel: Panel, rows: np.ndarray) -> dict[str, np.ndarray | Category]:
    numbers = {name: values[rows].astype(float) for name, values in panel.numeric.items()}
    texts = {name: Category(c.codes[rows], c.labels) for name, c in panel.categorical.items()}
    return {**numbers, **texts, "state": Category(panel.state[rows], panel.space.names)}


def _edges(values: np.ndarray) -> dict[str, list]:
    known = values[np.isfinite(values)]
    if not len(known):
        return {"edges": []}
    levels = np.arange(1, NUMERIC_BINS) / NUMERIC_BINS
    return {"edges": np.unique(np.quantile(known, levels, method="lower")).tolist()}


def _common_labels(column: Category) -> dict[str, list]:
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.labels))
    common = np.flatnonzero(counts >= COMMON_SHARE * len(column.codes))
    return {"labels": [column.labels[code] for code in common]}


def _shares(values: np.ndarray | Category, bins: dict[str, list]) -> np.ndarray:
    """The last bin holds blanks, and the one before it other labels or the highest numbers."""
    if isinstance(values, Category):
        known = {label: at for at, label in enumerate(bins["labels"])}
        size = len(known)
        position = np.array([*(known.get(label, size) for label in values.labels), size + 1])
        found = position[values.codes]
    else:
        size = len(bins["edges"])
        found = np.where(np.isnan(values), size + 1, np.searchsorted(bins["edges"], values))
    return np.bincount(found, minlength=size + 2) / len(found)
