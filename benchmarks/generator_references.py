"""Check the generator fits against R's ctmcd and msm and S&P's default rates, and time them.

    python benchmarks/generator_references.py FOLDER

FOLDER holds ratings/sp_2000_counts.csv, ratings/sp_1981-2016.csv, reference/cav.csv,
reference/ctmcd_sp_2000.json and reference/msm_cav.json. R with msm is timed if it is installed.
Times are processor seconds. Set OMP_NUM_THREADS=1, so that they are those of one core.
"""

import argparse
import json
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from rollcast.classical.continuous.fit import fit_counts, fit_history, fit_matrix
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.ratings.events import EventSettings
from rollcast.markov.continuous.generators import transition_matrix, with_diagonal
from rollcast.markov.continuous.gibbs import Prior, Sampler
from rollcast.markov.continuous.uniformisation import choose
from rollcast.states import StateSpace

CAV = StateSpace(tuple("1234"), ("4",), (("1", "3"), ("3", "1")), "4")
GRADES = ["AAA", "AA", "A", "BBB", "BB", "B", "C", "D"]
MSM = """suppressMessages(library(msm))
cav <- read.csv(commandArgs(TRUE)[1])
Q <- rbind(c(0,.25,0,.25), c(.166,0,.166,.166), c(0,.25,0,.25), c(0,0,0,0))
Q <- crudeinits.msm(state ~ years, PTNUM, data=cav, qmatrix=Q)
cat(median(replicate(3, system.time(msm(state ~ years, subject=PTNUM, data=cav, qmatrix=Q))[1])))
"""


def timed(function, *arguments, **keywords):
    began = time.process_time()
    return function(*arguments, **keywords), time.process_time() - began


def sp_counts(folder: Path) -> None:
    counts = folder / "ratings/sp_2000_counts.csv"
    peer = json.loads((folder / "reference/ctmcd_sp_2000.json").read_text())["fits"]
    for method in ("diagonal", "weighted", "mle"):
        ours = fit_counts(counts, GeneratorSettings(method=method)).log_likelihood
        theirs = peer[method if method == "mle" else f"{method}_adjustment"]["loglik"]
        print(f"S&P 2000, {method}: log-likelihood {ours:.6f}, ctmcd {theirs:.6f}")
    settings = GeneratorSettings(
        method="bayes", prior=Prior(1, 5), sampler=Sampler(10_000, 1000, 1)
    )
    fit, seconds = timed(fit_counts, counts, settings)
    rates, moves = fit.chain.rates(), ~np.eye(8, dtype=bool) & (np.arange(8) < 7)[:, None]
    mean, error = (np.array(peer["gibbs"][key])[moves] for key in ("Q", "mcse"))
    z = (rates["rate"] - mean) / np.hypot(error, rates["error"] / np.sqrt(rates["ess"]))
    print(
        f"11,000 Gibbs draws: {seconds:.1f} s. In Monte Carlo errors, the 49 means differ from "
        f"ctmcd's by {np.sqrt((z**2).mean()):.2f} RMS and {z.abs().max():.2f} at most"
    )


def cav(folder: Path) -> None:
    path, events = folder / "reference/cav.csv", EventSettings(columns={"loan_id": "PTNUM"})
    peer = json.loads((folder / "reference/msm_cav.json").read_text())["fits"]
    for exact, key in (("none", "panel"), ("absorption", "exact_absorption")):
        settings = GeneratorSettings(exact=exact, allowed=CAV, data=events)
        runs = [timed(fit_history, path, settings) for _ in range(3)]
        fit, theirs = runs[0][0], peer[key]["Q"]
        gap = np.abs(fit.chain.generator().to_numpy() - theirs["estimate"]).max()
        errors = np.array(theirs["se"])[np.array(theirs["estimate"]) > 0]
        print(
            f"cav, exact={exact}: -2 log L {-2 * fit.log_likelihood:.3f}, msm "
            f"{peer[key]['minus2loglik']:.3f}; rates within {gap:.1e} and errors within "
            f"{np.abs(fit.chain.rates()['error'] - errors).max():.1e}; "
            f"{np.median([seconds for _, seconds in runs]):.3f} s with reading"
        )
    if shutil.which("Rscript"):
        done = subprocess.run(["Rscript", "-e", MSM, path], capture_output=True, text=True)
        print(f"cav, R msm: {done.stdout} s" if done.returncode == 0 else done.stderr)


def sp_default_rates(folder: Path) -> None:
    for treatment, withdrawn in (("shared out", ["NR"]), ("kept as a state", [])):
        for match in ("default", "matrix"):
            reading = {"states": [*GRADES, "NR"], "withdrawn": withdrawn, "default": "D"}
            settings = GeneratorSettings(method="entropy", match=match, **reading)
            fit = fit_matrix(folder / "ratings/sp_1981-2016.csv", settings)
            rates = fit.residuals[fit.residuals["to"] == "D"]
            before, after = (
                ((rates[k] - rates["target"]) ** 2).mean() ** 0.5 for k in ("before", "after")
            )
            moved = (fit.chain.matrix() - fit.stages["best_fit"].matrix()).abs().max(axis=None)
            print(
                f"S&P 1 to 20 years, withdrawals {treatment}, match={match}: RMS error of PD "
                f"{before:.3%} → {after:.3%}; one-year probabilities move by up to {moved:.1%}"
            )


def many_intervals(loans: int, reviews: int = 10) -> None:
    """Eight grades, and a gap and an x of its own for every interval, so no work is shared."""
    rng, distance = np.random.default_rng(0), np.subtract.outer(np.arange(8), np.arange(8))
    base = with_diagonal(0.3 * 0.3 ** np.abs(distance) * (np.arange(8) < 7)[:, None])
    slope = with_diagonal(-0.4 * np.sign(distance) * base)
    gap, x = rng.uniform(0.25, 1.5, (loans, reviews + 1)), rng.uniform(-1, 1, (loans, reviews + 1))
    states = [rng.integers(0, 7, loans)]
    for n in range(reviews):
        matrices = transition_matrix(base + x[:, n, None, None] * slope, gap[:, n])
        states.append(choose(matrices[np.arange(loans), states[-1]].T, rng))
    history = {
        "loan_id": np.repeat(np.arange(loans), reviews + 1),
        "time": (gap.cumsum(1) - gap).ravel(),
        "state": np.array(GRADES)[np.transpose(states).ravel()],
        "x": x.ravel(),
    }
    fit, seconds = timed(fit_history, pd.DataFrame(history), GeneratorSettings(covariates=["x"]))
    table = fit.chain.coefficients()
    truth = np.stack([base, slope])[:, base > 0].ravel()
    covered = ((table["lower"] <= truth) & (truth <= table["upper"])).mean()
    print(
        f"Linear MLE on {fit.intervals:,.0f} simulated intervals: {seconds:.1f} s, converged: "
        f"{fit.details['mle']['converged']}; 90% intervals hold {covered:.0%} of the 98 true terms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--loans", type=int, default=114_000, help="for the large fit; 0 skips it")
    options = parser.parse_args()
    warnings.simplefilter("always")
    sp_counts(options.folder)
    cav(options.folder)
    sp_default_rates(options.folder)
    if options.loans:
        many_intervals(options.loans)


if __name__ == "__main__":
    main()
