"""Schedules and fitted LGDs on real loans, and what they cost in time.

    python benchmarks/loss.py schedules PANEL
    python benchmarks/loss.py severity LOANS [--config FILE] [losses.column=NAME ...]
    python benchmarks/loss.py time RUN

`schedules` needs the columns amortisation_term and interest_only_term.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

import rollcast
from rollcast.data.loans.repayment import Repayment
from rollcast.data.macro.read import economy_of
from rollcast.data.macro.series import no_macro
from rollcast.data.read import read_panel
from rollcast.features.inputs import Features
from rollcast.loss.fitted import fit_lgd
from rollcast.loss.schedules import share_left
from rollcast.loss.workouts import read_workouts
from rollcast.options import with_options
from rollcast.run.settings import RunSettings

AHEAD, FOLDS = 36, 5


def schedules(arguments):
    """From every live row whose loan is still live, and within its term, 36 months on."""
    panel = read_panel(arguments.path)
    rows = np.arange(panel.rows - AHEAD // panel.calendar.step)
    later = rows + AHEAD // panel.calendar.step
    kept = panel.loan_of(rows) == panel.loan_of(later)
    kept &= (
        (panel.month[later] == panel.month[rows] + AHEAD)
        & panel.is_live(rows)
        & panel.is_live(later)
    )
    kept &= panel.numbers("remaining_term", rows) > AHEAD
    rows, actual, errors = rows[kept], panel.numbers("balance", later[kept]), []
    for repayment in Repayment(), Repayment(None, "amortisation_term", "interest_only_term"):
        share = share_left(panel, rows, repayment, np.full(len(rows), float(AHEAD)))
        errors.append(
            np.nansum(np.abs(share * panel.numbers("balance", rows) - actual)) / np.nansum(actual)
        )
    print(f"{len(rows):,} projections. Mean absolute error, over the mean balance:")
    print(
        f"level {errors[0]:.2%}, by the contract {errors[1]:.2%}: {errors[1] / errors[0]:.2f} of it"
    )


def severity(arguments):
    """Each fold's LGD, and the choice of its inputs, come from the other folds."""
    config = yaml.safe_load(Path(arguments.config).read_bytes()) if arguments.config else {}
    losses = dict(word.removeprefix("losses.").split("=", 1) for word in arguments.settings)
    settings = with_options(RunSettings(), config | {"losses": losses})
    panel, history = economy_of(read_panel(arguments.path, settings.data), None, settings.macro)
    moves, macro = (
        panel.moves(),
        history or no_macro(int(panel.month.min()), int(panel.month.max())),
    )
    features = Features.fit(panel, moves, moves[::7], macro, settings.macro.signs, 3)
    workouts = read_workouts(
        panel, None, settings.losses, replace(settings.data, path=arguments.path)
    )
    print(fit_lgd(panel, workouts, history, features).describe())
    known = workouts.among(workouts.moves[workouts.is_known()])
    for seed in range(3):
        fold, errors = np.random.default_rng(seed).permutation(len(known.lgd)) % FOLDS, np.zeros(2)
        for held in (fold == number for number in range(FOLDS)):
            model = fit_lgd(panel, known.among(known.moves[~held]), history, features)
            forecasts = model.predict(panel, known.moves[held], history), model.mean
            errors += [np.sum((forecast - known.lgd[held]) ** 2) for forecast in forecasts]
        print(f"Seed {seed}: squared error {1 - errors[0] / errors[1]:.2%} below a constant's")


def timed(arguments):
    from live_book import live_book

    loans, run = live_book(10_000).loans, rollcast.load(arguments.path)
    loans = loans.assign(limit=1.2 * loans["balance"], amortisation=360, spell=24, watch=0)
    new = {"amortisation_term": "amortisation", "interest_only_term": "spell", "limit": "limit"}
    new |= {"ccf": 0.5, "severity": "collateral", "staging": "usual", "stage_floor": "watch"}
    seconds = []
    for options in [{"lgd": 0.35}, new] * 3:
        began = time.perf_counter()
        rollcast.score(run, loans, **options)
        seconds.append(time.perf_counter() - began)
    print(f"With every new setting: {min(seconds[1::2]) / min(seconds[::2]):.2f} times as long")


if __name__ == "__main__":
    tasks = {"schedules": schedules, "severity": severity, "time": timed}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=tasks)
    parser.add_argument("path")
    parser.add_argument("settings", nargs="*")
    parser.add_argument("--config")
    warnings.simplefilter("ignore")
    arguments = parser.parse_intermixed_args()
    tasks[arguments.what](arguments)
