"""Recover a known Q₀ + xQ₁ from simulated yearly reviews, in rich and sparse samples.

    python benchmarks/generator_simulation.py --plot docs/images/generator_simulation.png

Each repeat draws a five-year economy in which x = -1, 0 and 1 all occur. The held-out sample is
a fresh book under the same economy. The entropy step takes its targets from the training sample.

`held-out` is the log-likelihood per 1,000 moves less the truth's, over the repeats in which the
method rules out no held-out move. PD errors are mean absolute ones, in percentage points.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from generator_rivals import Rival, count_moves, fit_rivals, markdown
from tqdm import trange

from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.markov.continuous.generators import path_matrices, transition_matrix, with_diagonal
from rollcast.markov.continuous.gibbs import Sampler
from rollcast.markov.continuous.uniformisation import simulate_paths
from rollcast.report.continuous import plot_pd_panels
from rollcast.states import named_space

SPACE = named_space(["A", "B", "C", "D"])
# As x rises, so do downgrades and defaults, and upgrades fall.
BASE = with_diagonal(
    [[0, 0.1, 0.02, 0.004], [0.08, 0, 0.12, 0.025], [0.015, 0.15, 0, 0.16], [0] * 4]
)
SLOPE = with_diagonal(
    [[0, 0.05, 0.01, 0.002], [-0.03, 0, 0.06, 0.015], [-0.005, -0.06, 0, 0.08], [0] * 4]
)
SAMPLES = {"rich": 3000, "sparse": 150}  # obligors
HELD_OUT = 6000
LEVELS = pd.DataFrame({"x": [-1, 0, 1]})
YEARS = np.arange(1, 6)
SCORED = [1, 3, 5]


def true_generators(x: np.ndarray) -> np.ndarray:
    return BASE + np.asarray(x)[:, None, None] * SLOPE


def simulate(obligors: int, economy: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    paths = simulate_paths(true_generators(economy), 1.0, np.arange(obligors) % 3, rng)
    states = np.stack([paths.at(year) for year in range(6)], axis=1)
    history = {
        "loan_id": np.repeat(np.arange(obligors), 6),
        "time": np.tile(np.arange(6), obligors),
        "state": np.array(SPACE.names)[states.ravel()],
        "x": np.tile(np.append(economy, 0), obligors),
    }
    return pd.DataFrame(history)


def default_curves(steps: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.multi_dot([np.eye(4), *steps[:year]])[:3, 3] for year in YEARS])


def coverage(rival: Rival, economy: np.ndarray, true_pd: np.ndarray) -> dict[str, float]:
    if rival.chain is None or rival.chain.draws is None:
        return {}
    rates = pd.concat(rival.chain.rates({"x": x}) for x in LEVELS["x"])
    truth = true_generators(LEVELS["x"])[:, :3][:, ~np.eye(4, dtype=bool)[:3]].ravel()
    curves = rival.chain.pd_intervals(SCORED, pd.DataFrame({"x": np.repeat(economy, 12)}))
    true_pd = true_pd[np.subtract(SCORED, 1)].ravel()
    return {
        "rates covered": np.mean((rates["lower"] <= truth) & (truth <= rates["upper"])),
        "PDs covered": np.mean((curves["lower"] <= true_pd) & (true_pd <= curves["upper"])),
    }


def one_repeat(obligors: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each method's scores, and its PD curves in a lasting downturn."""
    rng = np.random.default_rng([obligors, seed])
    economy = rng.permutation([-1, 0, 1, *rng.integers(-1, 2, 2)])
    settings = GeneratorSettings(covariates=["x"], sampler=Sampler(350, 50, 2, seed))
    rivals, _ = fit_rivals(simulate(obligors, economy, rng), SPACE, 1.0, "x", settings)
    fresh = simulate(HELD_OUT, economy, rng)
    counts = np.array([count_moves(fresh[fresh["time"].isin([t - 1, t])], SPACE) for t in YEARS])
    counts[:, 3] = 0
    true_pd = path_matrices(true_generators(economy), 1.0, YEARS)[:, :3, 3]
    true_steps, scores, downturn = transition_matrix(true_generators(economy)), {}, {}
    for name, rival in rivals.items():
        steps = rival.steps(pd.DataFrame({"x": economy}))
        miss = rival.generators(LEVELS) - true_generators(LEVELS["x"])
        errors = np.abs(default_curves(steps) - true_pd).mean(1)
        with np.errstate(divide="ignore"):
            ratios = steps[counts > 0] / true_steps[counts > 0]
            likelihood = 1000 * np.average(np.log(ratios), weights=counts[counts > 0])
        scores[name] = {
            "Frobenius": np.linalg.norm(miss, axis=(1, 2)).mean(),
            "held-out": likelihood if np.isfinite(likelihood) else np.nan,
            "rules out a move": not np.isfinite(likelihood),
            **{f"PD {year}y": 100 * errors[year - 1] for year in SCORED},
            "invalid": not rival.is_valid(LEVELS),
            **coverage(rival, economy, true_pd),
        }
        downturn[name] = long_curves(default_curves(rival.steps(pd.DataFrame({"x": [1] * 5}))))
    return pd.DataFrame(scores).T.astype(float), pd.concat(downturn, names=["method"])


def long_curves(curves: np.ndarray) -> pd.Series:
    index = pd.MultiIndex.from_product([YEARS, SPACE.transient], names=["years", "from"])
    return pd.Series(curves.ravel(), index, name="pd")


def plot(curves: list[pd.Series], path: Path) -> None:
    repeats = pd.concat(curves, axis=1).drop(["linear MLE", "linear Bayes"], level="method")
    table = repeats.quantile([0.5, 0.05, 0.95], axis=1).T.set_axis(["pd", "lower", "upper"], axis=1)
    table.loc[["frequency + log", "homogeneous"], ["lower", "upper"]] = np.nan
    truth = long_curves(path_matrices(true_generators([1]), 5.0, YEARS)[:, :3, 3]).reset_index()
    figure = plot_pd_panels(table.reset_index(), "method", truth, "truth")
    figure.suptitle("Simulated sparse samples, x = 1 throughout: median and 90% of repeats")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    for name, obligors in SAMPLES.items():
        repeats = trange(options.repeats, desc=name, disable=None)
        scores, curves = zip(*(one_repeat(obligors, seed) for seed in repeats), strict=True)
        every = pd.concat(scores, keys=range(len(scores)), names=["repeat", "method"])
        print(f"{name}: {obligors} obligors, means of {len(scores)} repeats\n")
        print(markdown(every.groupby("method", sort=False).mean()))
        for rival, measure, sign in ("homogeneous", "held-out", 1), ("linear MLE", "Frobenius", -1):
            values = every[measure].unstack()
            gain = sign * (values["pipeline"] - values[rival]).dropna()
            print(
                f"The pipeline gains {gain.mean():.5f} ± {gain.sem():.5f} in {measure} over "
                f"{rival}, and wins {(gain > 0).mean():.0%} of repeats.\n"
            )
        if options.plot and name == "sparse":
            plot(list(curves), options.plot)


if __name__ == "__main__":
    main()
