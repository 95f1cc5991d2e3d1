"""How often the 90% ranges hold what they should.

    python benchmarks/intervals.py simulated [--books 40] [--first 0]
    python benchmarks/intervals.py ecl [--books 40] [--first 0] [--standard cecl]
    python benchmarks/intervals.py widths
    python benchmarks/intervals.py time RUN

`--keep FOLDER` saves the trained runs there, and uses those that it finds. `simulated` and `ecl`
share theirs. `--loans N` makes every simulated book of those two that size, for a quick trial.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import rollcast
from rollcast.data.calendar import Calendar
from rollcast.evaluation.backtest import Cohort, backtest_table
from rollcast.evaluation.incidence import exits

MONTHS, SHOCK_PATHS = 36, 4
LIFE, LGD, WEIGHTS = 372, 0.35, {"baseline": 0.8, "recession": 0.2}  # LIFE outlasts every loan
MISSED = {"performing": 0, "dpd30": 1, "dpd60": 2, "dpd90": 3}  # instalments
DEFAULT_LAG = 6  # months from the last paid instalment, as data.default_at=180 has it
label = Calendar().label


def trained(folder, loans, macro, **options):
    if not folder.exists():
        run = rollcast.train(loans, macro, challengers=[], trainer={"progress": False}, **options)
        run.save(folder)
    return rollcast.load(folder)


def run_until(folder, book, as_of, history):
    """A run trained on the `history` months up to `as_of`, and their loans."""
    loans = book.loans[book.loans["date"].between(label(as_of - history), label(as_of))]
    return trained(folder, loans, book.macro[book.macro["date"] <= label(as_of)]), loans


def ranges(folder, book, as_of, history, horizon=MONTHS, shocks=None):
    """By scenario and figure."""
    run, loans = run_until(folder, book, as_of, history)
    paths = {"baseline": book.baseline(as_of), "recession": book.recession(as_of)}
    options = {"shocks": shocks} if shocks else {"scenarios": paths}
    scores = rollcast.score(run, loans, horizon=horizon, intervals=True, explain=False, **options)
    return scores.intervals.set_index(["scenario", "figure"])


def mixed_book(seed, size=None):
    random = np.random.default_rng([seed, 9])
    world = {"common_shock": (0, 0.1, 0.25)[seed % 3], "recessions": seed % 5 > 0}
    loans, history = int(random.choice([1500, 4000, 10_000])), (24, 60, 120, 180)[seed % 4]
    loans = size or loans
    as_of = 12 * int(random.integers(2010, 2017)) + 11
    return (
        rollcast.simulate(loans, seed, **world),
        as_of,
        {"loans": loans, "history": history} | world,
    )


def shock_paths(random, months, facts):
    surprises = random.standard_normal((SHOCK_PATHS, months))
    return [*surprises, *-surprises] if facts["common_shock"] else surprises[:1]


def coverage(own, truth, outcomes):
    inside = (own["outcome_low"] <= outcomes) & (outcomes <= own["outcome_high"])
    return {**own / truth, "expected": own["low"] <= truth <= own["high"], "outcome": inside.mean()}


def print_coverage(rows):
    table = pd.DataFrame(rows)
    print("Ranges are over the true expected value.", table.round(2).to_string(), sep="\n")
    for by in (["figure"], ["figure", "common_shock"], ["figure", "history"]):
        print(table.groupby(by)[["expected", "outcome"]].mean().round(3))


def simulated(arguments):
    """The expected truth is a mean over pairs of opposite paths of the common shock.

    Outcomes are drawn along each of those paths, with one draw of luck a loan for both scenarios.
    """
    rows, flags = [], []
    for seed in range(arguments.first, arguments.first + arguments.books):
        book, as_of, facts = mixed_book(seed, arguments.loans)
        found = ranges(arguments.keep / f"mixed-{seed}", book, as_of, facts["history"])
        random = np.random.default_rng([seed, 10])
        surprises = shock_paths(random, MONTHS, facts)
        calm, stressed = (
            np.array([book.true_curves(as_of, MONTHS, path, s).default[:, -1] for s in surprises])
            for path in (book.baseline(as_of), book.recession(as_of))
        )
        luck = random.random((25, *calm.shape))
        ends = (luck < calm).mean(-1), (luck < stressed).mean(-1)
        cases = {
            "PD": (("baseline", "pd_horizon"), calm.mean(), ends[0]),
            "rise": (
                ("recession", "pd_horizon_change"),
                (stressed - calm).mean(),
                ends[1] - ends[0],
            ),
        }
        for figure, (key, truth, outcomes) in cases.items():
            rows.append({"figure": figure, **facts, **coverage(found.loc[key], truth, outcomes)})
        flags += [{"common_shock": facts["common_shock"]} | flagged(book, as_of, surprises)]
    print_coverage(rows)
    print("The backtest flag, by common shock:", pd.DataFrame(flags).groupby("common_shock").mean())
    print(pd.DataFrame(flags).mean().round(3).to_dict())


def ecl(arguments):
    """As `simulated`, for the ECL of the live loans. The PDs are the true ones.

    Stages, LGD and exposure follow the scoring's rules, since the ranges hold those fixed. For the
    weighted ECL, each outcome is that of one scenario, drawn by its weight.
    """
    rows = []
    for seed in range(arguments.first, arguments.first + arguments.books):
        book, as_of, facts = mixed_book(seed, arguments.loans)
        run, loans = run_until(arguments.keep / f"mixed-{seed}", book, as_of, facts["history"])
        live = loans.loc[(loans["date"] == label(as_of)) & loans["state"].isin(MISSED), "loan_id"]
        paths = {"baseline": book.baseline(as_of, LIFE), "recession": book.recession(as_of, LIFE)}
        options = {"weights": WEIGHTS, "lgd": LGD, "standard": arguments.standard}
        loans = loans[loans["loan_id"].isin(live)]
        scores = rollcast.score(
            run, loans, scenarios=paths, intervals=True, explain=False, **options
        )
        found = scores.intervals.set_index(["scenario", "figure"])
        random = np.random.default_rng([seed, 11])
        surprises = shock_paths(random, LIFE, facts)
        luck = random.random((len(surprises), 25, len(live)))
        (calm, calm_ends), (stressed, stressed_ends) = (
            true_losses(book, as_of, path, surprises, luck, scores.loans) for path in paths.values()
        )
        is_stressed = random.random(calm_ends.shape) < WEIGHTS["recession"]
        cases = {
            "baseline ECL": (("baseline", "ecl"), calm, calm_ends),
            "recession ECL": (("recession", "ecl"), stressed, stressed_ends),
            "rise": (("recession", "ecl_change"), stressed - calm, stressed_ends - calm_ends),
            "weighted ECL": (
                ("weighted", "weighted_ecl"),
                WEIGHTS["baseline"] * calm + WEIGHTS["recession"] * stressed,
                np.where(is_stressed, stressed_ends, calm_ends),
            ),
        }
        for figure, (key, truth, outcomes) in cases.items():
            rows.append({"figure": figure, **facts, **coverage(found.loc[key], truth, outcomes)})
    print_coverage(rows)


def true_losses(book, as_of, path, surprises, luck, scored):
    """The true ECL along `path`, and the loss for each of `luck`, [surprises, draws, loans]."""
    expected, outcomes = [], []
    for surprise, draws in zip(surprises, luck, strict=True):
        truth = book.true_curves(as_of, LIFE, path, surprise)
        loans = book.loans.iloc[truth.rows]
        loss, certain = loss_at_default(loans), 0.0
        if "stage" in scored:
            stage = scored.groupby("loan_id")["stage"].first()[truth.loan_ids].to_numpy()
            loss[stage == 1, 12:] = 0
            # Stage 3 counts as in default already, though a loan 90 days late may yet cure.
            loss[stage == 3], certain = 0, LGD * loans["balance"][stage == 3].sum()
        expected.append(certain + (np.diff(truth.default) * loss).sum())
        month = (truth.default[:, 1:] <= draws[..., None]).sum(-1)  # LIFE if it never defaults
        outcomes.append(
            certain + np.pad(loss, ((0, 0), (0, 1)))[np.arange(len(loss)), month].sum(-1)
        )
    return np.mean(expected), np.array(outcomes)


def loss_at_default(loans):
    """[loans, months 1 to LIFE]: LGD × the balance at the last paid instalment, discounted."""
    balance, rate, term = loans[["balance", "rate", "remaining_term"]].to_numpy(float).T[..., None]
    missed = loans["state"].astype(str).map(MISSED).to_numpy()[:, None]
    growth, months, due = np.log1p(rate / 1200), np.arange(1, LIFE + 1), (term + missed).clip(min=1)
    paid = (months - DEFAULT_LAG + missed).clip(0, due - 1)
    left = 1 - np.expm1(growth * paid) / np.expm1(growth * due)
    return LGD * balance * left * np.exp(-growth * months)


def flagged(book, as_of, surprises):
    """Whether a backtest flags default, for the true expected PDs and for ones 30% too low."""
    panel, truths = book.panel(), [book.true_curves(as_of, MONTHS, None, s) for s in surprises]
    curves = np.mean([truth.states for truth in truths], axis=0)[..., exits(panel.space)]
    is_move, found = np.append(panel.starts_move(), False), {}
    for name, factor in ("false alarms", 1), ("caught", 0.7):
        cohort = Cohort(panel, is_move, as_of, False, truths[0].rows, curves * [factor, 1])
        table = backtest_table(panel, [cohort], {}).query("event == 'default'")
        found[name] = table["flag"].isin(["too low", *["too high"] * (factor == 1)]).any()
    return found


def widths(arguments):
    as_of, slump = 12 * 2014 + 11, {"slump": {"unemployment": 5, "hpi": -20}}
    for seed in range(3):
        book = rollcast.simulate(20_000, seed, sensitivity=0, recessions=False)
        found = ranges(arguments.keep / f"idle-{seed}", book, as_of, 24, shocks=slump)
        rise = found.loc["slump", "pd_horizon_change"] / found["estimate"]["baseline", "pd_horizon"]
        print(f"Two idle years: a slump raises the PD by {rise['low']:.0%} to {rise['high']:.0%}")
        book = rollcast.simulate(20_000, seed)
        own = ranges(arguments.keep / f"long-{seed}", book, as_of, 180, 60).loc[
            "baseline", "pd_horizon"
        ]
        print(f"Two recessions: the 60-month PD's high / low is {own['high'] / own['low']:.2f}")


def timed(arguments):
    from live_book import live_book

    loans, run = live_book(100_000).loans, rollcast.load(arguments.inputs[0])
    for options in {"horizon": 12}, {"horizon": 60, "shocks": {"unemployment": 3}}:
        seconds = {False: [], True: []}
        for intervals in (False, True) * 2:
            began = time.perf_counter()
            rollcast.score(run, loans, intervals=intervals, **options)
            seconds[intervals].append(time.perf_counter() - began)
        print(f"{options}: {min(seconds[True]) / min(seconds[False]):.2f} times as long")


if __name__ == "__main__":
    tasks = {"simulated": simulated, "ecl": ecl, "widths": widths, "time": timed}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=tasks)
    parser.add_argument("inputs", nargs="*")
    parser.add_argument("--books", type=int, default=40)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--loans", type=int)
    parser.add_argument("--standard", choices=("ifrs9", "cecl"), default="ifrs9")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--keep", type=Path, default=Path(scratch))
        arguments = parser.parse_intermixed_args()
        tasks[arguments.what](arguments)
