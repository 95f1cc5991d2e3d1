"""The response to a slump that is learnt from two calm years in which the economy did nothing.

    python benchmarks/calm.py --seeds 0 1 2

The pools are simulated and closed. Borrowers differ in a frailty that no column shows, so default
rates fall with time while unemployment drifts. The true rise of the PD is 0.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import rollcast

MONTHS, TERM = pd.period_range("2015-01", "2019-12", freq="M").astype(str), 72
SLUMP = {"slump": {"unemployment": 5, "hpi": -20}}


def calm_economy(random: np.random.Generator) -> pd.DataFrame:
    wander = pd.DataFrame(random.standard_normal((len(MONTHS), 2))).ewm(alpha=0.1).mean()
    drift = random.choice([-0.02, 0.02]) * np.arange(len(MONTHS))
    unemployment, growth = 5 + drift + 0.5 * wander[0], 0.004 + 0.004 * wander[1]
    hpi = 100 * np.exp(growth.cumsum())
    return pd.DataFrame({"date": MONTHS, "unemployment": unemployment.round(1), "hpi": hpi})


def closed_pool(size: int, random: np.random.Generator) -> pd.DataFrame:
    loans = pd.DataFrame({"loan_id": range(size), "state": "performing"}).assign(
        score=random.normal(680, 50, size).round(),
        ltv=random.uniform(60, 110, size).round(),
        age=random.integers(12, size=size),
    )
    risk = 0.008 * random.exponential(size=size) * np.exp((680 - loans["score"]) / 70)
    rows = []
    for month in MONTHS[-24:]:
        rows.append(loans.assign(date=month, remaining_term=TERM - loans["age"]))
        loans = loans[loans["state"] == "performing"]
        luck = random.random(len(loans))
        ends = [luck < risk[loans.index], luck > 0.988]
        state = np.select(ends, ["default", "prepaid"], "performing")
        loans = loans.assign(state=state, age=loans["age"] + 1)
    return pd.concat(rows, ignore_index=True)


def rise(size: int, seed: int) -> float:
    random = np.random.default_rng(seed)
    loans, macro = closed_pool(size, random), calm_economy(random)
    run = rollcast.train(loans, macro, seed=seed, challengers=[], trainer={"progress": False})
    pds = rollcast.score(run, loans, horizon=24, shocks=SLUMP, explain=False).overview["pd_horizon"]
    return pds["slump"] / pds["baseline"] - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=8000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    warnings.simplefilter("ignore", rollcast.RollcastWarning)
    rises = [rise(given.loans, seed) for seed in given.seeds]
    print(f"The 24-month PD rises by {np.mean(rises):.1%}:", *(f"{own:.1%}" for own in rises))


if __name__ == "__main__":
    main()
