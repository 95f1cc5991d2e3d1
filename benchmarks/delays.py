"""Whether macro attention finds borrowers who react to unemployment with different delays.

    python benchmarks/delays.py [--loans 12000] [--seed 0] [--windows 0 12]

The book is simulated. A borrower's chance of default follows the unemployment rate of 0 to 12
months before, and the column `savings` tells the delay. A model is trained for each
`model.macro_window`, where 0 has no attention, on twenty years with three recessions. A fourth,
sharper recession follows as the stress, and the model is given its path.

The excess NLL is the one-period NLL less the truth's during the stress, in expectation, so it holds
no sampling noise. A group's path error is Σ |forecast - true| / Σ true over its monthly marginal
PDs. Its peak is the month with the highest one.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, rel_entr

import rollcast

DELAYS = (0, 3, 6, 9, 12)
HISTORY, HORIZON = 240, 36
MONTHS = pd.period_range("1990-01", periods=HISTORY + HORIZON + 1, freq="M").astype(str)
AS_OF = HISTORY - 1
# The first month, the months to the peak, and the rise in points.
RECESSIONS = ((30, 9, 3.5), (105, 12, 5.0), (175, 8, 4.0), (AS_OF + 3, 6, 5.0))
NORMAL_UNEMPLOYMENT, RECOVERY_MONTHS = 5.0, 24
LOG_ODDS_PER_POINT, PREPAYMENT = 0.25, 0.015
OUTCOMES = ["performing", "default", "prepaid"]


def unemployment(months: np.ndarray) -> np.ndarray:
    rate = np.full(np.shape(months), NORMAL_UNEMPLOYMENT)
    for start, rising, rise in RECESSIONS:
        corners = start + np.array([0, rising, rising + RECOVERY_MONTHS])
        rate += np.interp(months, corners, [0, rise, 0])
    return rate


def true_probabilities(loans: pd.DataFrame, month: int) -> np.ndarray:
    """[loans, OUTCOMES], for the transition that starts in `month`."""
    felt = unemployment(month - loans["savings"].to_numpy()) - NORMAL_UNEMPLOYMENT
    risk = (690 - loans["score"].to_numpy()) / 80
    default = expit(-5.2 + risk + LOG_ODDS_PER_POINT * felt)
    return np.column_stack([1 - default - PREPAYMENT, default, np.full(len(loans), PREPAYMENT)])


def simulated_book(size: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    loans = pd.DataFrame({"loan_id": range(size), "state": "performing"}).assign(
        score=random.normal(690, 45, size).round(), savings=random.choice(DELAYS, size)
    )
    opened = random.integers(len(MONTHS) - 1, size=size)
    rows, book = [], loans[:0]
    for month, date in enumerate(MONTHS):
        book = pd.concat([book, loans[opened == month]])
        rows.append(book.assign(date=date))
        book = book[book["state"] == "performing"]
        thresholds = true_probabilities(book, month).cumsum(1)[:, :-1]
        outcome = (random.random((len(book), 1)) > thresholds).sum(1)
        book = book.assign(state=np.array(OUTCOMES)[outcome])
    return pd.concat(rows, ignore_index=True)


def live_loans(book: pd.DataFrame, month: int) -> pd.DataFrame:
    return book[(book["date"] == MONTHS[month]) & (book["state"] == "performing")]


def forecast(run: rollcast.Run, book: pd.DataFrame, month: int, horizon: int) -> np.ndarray:
    """[live loans, horizon, OUTCOMES]: the chance of each state in the months after `month`."""
    ids = live_loans(book, month)["loan_id"]
    tape = book[book["loan_id"].isin(ids) & (book["date"] <= MONTHS[month])]
    curves = rollcast.score(run, tape, horizon=horizon, curves=True, explain=False).curves
    curves = curves.astype({"loan_id": int}).set_index(["loan_id", "month"])
    wanted = pd.MultiIndex.from_product([ids, range(1, horizon + 1)])
    return curves.loc[wanted, OUTCOMES].to_numpy(float).reshape(len(ids), horizon, -1)


def excess_nll(run: rollcast.Run, book: pd.DataFrame) -> float:
    """The mean Kullback-Leibler divergence from the truth, in every third month of the stress."""
    divergences = []
    for month in range(AS_OF, AS_OF + HORIZON, 3):
        truth = true_probabilities(live_loans(book, month), month)
        divergences.append(rel_entr(truth, forecast(run, book, month, 1)[:, 0]).sum(1))
    return float(np.concatenate(divergences).mean())


def true_marginal_pds(loans: pd.DataFrame) -> np.ndarray:
    """[loans, HORIZON]"""
    alive, pds = np.ones(len(loans)), []
    for month in range(AS_OF, AS_OF + HORIZON):
        stays, defaults, _ = true_probabilities(loans, month).T
        pds.append(alive * defaults)
        alive = alive * stays
    return np.column_stack(pds)


def path_errors(run: rollcast.Run, book: pd.DataFrame) -> pd.DataFrame:
    """A row for each delay."""
    loans = live_loans(book, AS_OF)
    cumulative = forecast(run, book, AS_OF, HORIZON)[..., OUTCOMES.index("default")]
    ours, true = (
        pd.DataFrame(pds, columns=range(1, HORIZON + 1)).groupby(loans["savings"].to_numpy()).mean()
        for pds in (np.diff(cumulative, prepend=0), true_marginal_pds(loans))
    )
    columns = {
        "path error": (ours - true).abs().sum(axis=1) / true.sum(axis=1),
        "PD / true": ours.sum(axis=1) / true.sum(axis=1),
        "peak": ours.idxmax(axis=1),
        "true peak": true.idxmax(axis=1),
    }
    return pd.DataFrame(columns).rename_axis("delay")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--loans", type=int, default=12_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--windows", type=int, nargs="+", default=[0, 12])
    given = parser.parse_args()
    warnings.simplefilter("ignore", rollcast.RollcastWarning)
    book = simulated_book(given.loans, given.seed)
    macro = pd.DataFrame({"date": MONTHS, "unemployment": unemployment(np.arange(len(MONTHS)))})
    past = book[book["date"] <= MONTHS[AS_OF]]
    print(f"{len(past):,} loan-months with {(past['state'] == 'default').sum():,} defaults")
    for window in given.windows:
        began = time.process_time()
        options = {"model": {"macro_window": window}, "trainer": {"progress": False}}
        run = rollcast.train(past, macro, seed=given.seed, challengers=[], **options)
        errors = path_errors(run, book)
        print(
            f"\nmacro_window={window}: excess NLL {excess_nll(run, book):.6f}, mean path error "
            f"{errors['path error'].mean():.1%}, {time.process_time() - began:.0f} CPU-seconds"
        )
        print(errors.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
