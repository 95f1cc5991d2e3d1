"""The default model against its challengers, each fitted on the same split. Means over seeds.

    python benchmarks/accuracy.py simulator [--ablate]
    python benchmarks/accuracy.py panel TRAIN --test TEST
    python benchmarks/accuracy.py panel LOANS [--macro M] [--config FILE] --test-from MONTH
    python benchmarks/accuracy.py panel LOANS --format fannie --macro M --folds 5
    python benchmarks/accuracy.py horizons LOANS [--macro M] --as-of MONTH --months 36 [--ablate]

Without --test, --test-from or --folds, a fifth of the loans is held out. `horizons` trains up to
a month, follows the loans then alive along the economy that followed, and gives the log loss per
loan of each period's chance of default and of payoff.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from aged_history import aged_curves

from rollcast.challengers.fitting import CHALLENGERS, fit_challenger
from rollcast.data.loans.read_options import ReadOptions, Schema
from rollcast.data.loans.splits import SplitSettings, split_moves
from rollcast.data.macro.extension import extend
from rollcast.data.macro.read import economy_of
from rollcast.data.read import read_panel
from rollcast.errors import RollcastWarning
from rollcast.forecast.forecaster import MovePredictor, state_curves
from rollcast.options import with_options
from rollcast.run.settings import RunSettings
from rollcast.scenarios.paths import build_scenarios
from rollcast.simulator.book import simulate
from rollcast.simulator.economy import TEST_FROM
from rollcast.training.fit import fit, prepare

AS_OF = 12 * 2014 + 11
SHOCKS = {f"unemployment +{n}": {"unemployment": n, "hold": 24} for n in (2, 4, 8)} | {
    f"house prices -{n}%": {"hpi": -n} for n in (10, 25, 40)
}
ABLATIONS = {
    "no history": {"model": {"history": 1}},
    "no earlier origins": {"trainer": {"earlier_origins": 0}},
    "no macro attention": {"model": {"macro_window": 0}},
}


class Transformer:
    """The network behind the challengers' interface."""

    def __init__(self, panel, macro, split, settings):
        quiet = replace(settings, trainer=replace(settings.trainer, progress=False))
        prepared = prepare(panel, macro, split, quiet)
        self.network, self.means = fit(prepared)[0], prepared.macro_means

    def probabilities(self, panel, macro, rows):
        return np.exp(MovePredictor(self.network, panel, macro)(rows))

    def curves(self, panel, macro, rows, periods):
        return state_curves(self.network, panel, rows, macro, periods)

    def forecasts(self, panel, macro):
        return {"transformer": partial(self.curves, panel, macro)}


def fitted(panel, macro, split, settings, ablate=False):
    """Each contender's name, model and seconds of fitting."""
    variants = ABLATIONS if ablate else {"transformer": {}}
    for name in [*variants, *(() if ablate else CHALLENGERS)]:
        began = time.perf_counter()
        if name in variants:
            model = Transformer(panel, macro, split, with_options(settings, variants[name]))
        else:
            model = fit_challenger(name, panel, macro, *split[:2], settings.seed, max_moves=None)
        yield name, model, time.perf_counter() - began


def mean_nll(probabilities, panel, rows):
    return -np.log(probabilities[np.arange(len(rows)), panel.state[rows + 1]]).mean()


def stress(model, panel, macro, rows):
    """The 36-month PD along each shock, and the share of loans for which it is no lower."""
    paths = build_scenarios(macro, AS_OF, AS_OF + 36, model.means, shocks=SHOCKS)
    base, *shocked = (model.curves(panel, path.macro, rows, 36)[:, 36, 4] for path in paths)
    for name, pds in zip(SHOCKS, shocked, strict=True):
        yield {
            "name": name,
            "PD / unshocked": pds.mean() / base.mean(),
            "no lower": np.mean(pds >= base),
        }


def simulator(seed, arguments):
    book = simulate(arguments.loans, seed)
    panel, macro = book.panel(), book.economy()
    split = split_moves(panel, SplitSettings(TEST_FROM))
    tables = {"calm": book.baseline(AS_OF), "recession": book.recession(AS_OF)}
    paths = [
        macro,
        *(s.macro for s in build_scenarios(macro, AS_OF, AS_OF + 60, {}, scenarios=tables)),
    ]
    truths = [book.true_curves(AS_OF, 60, path) for path in paths]
    rows, (true, true_calm, true_recession) = truths[0].rows, (each.default for each in truths)
    best = mean_nll(book.true_probabilities(split.test), panel, split.test)
    cohort = fit_challenger("cohort", panel, macro, *split[:2])
    worst = mean_nll(cohort.probabilities(panel, macro, split.test), panel, split.test)
    yield {"name": "truth", "NLL": best}
    for name, model, seconds in fitted(
        panel, macro, split, RunSettings(seed=seed), arguments.ablate
    ):
        nll = mean_nll(model.probabilities(panel, macro, split.test), panel, split.test)
        chains = {name: model.curves}
        if name in CHALLENGERS[1:]:
            chains[f"{name}, aged history"] = partial(aged_curves, model)
        for label, curves in chains.items():
            pds, calm, recession = (curves(panel, p, rows, 60)[..., 4] for p in paths)
            yield {
                "name": label,
                "NLL": nll,
                "gap closed": (worst - nll) / (worst - best),
                **{f"PD {h} / true": pds[:, h].mean() / true[:, h].mean() for h in (12, 36, 60)},
                "loan error": np.abs(pds - true)[:, 60].mean() / true[:, 60].mean(),
                "rise / true": (recession - calm)[:, 60].mean()
                / (true_recession - true_calm)[:, 60].mean(),
                "fit seconds": seconds,
            }
        if name == "transformer":
            yield from stress(model, panel, macro, rows)


def splits(panel, seed, arguments):
    if not arguments.folds:
        held_out = 0.0 if arguments.test or arguments.test_from else 0.2
        yield split_moves(panel, SplitSettings(arguments.test_from, held_out, seed=seed))
        return
    fold = np.random.default_rng(seed).permutation(panel.loans) % arguments.folds
    moves = panel.moves()
    for number in range(arguments.folds):
        kept = np.flatnonzero(np.repeat(fold != number, np.diff(panel.offsets)))
        inner = split_moves(panel.take(kept), SplitSettings(seed=seed))
        test = moves[fold[panel.loan_of(moves)] == number]
        yield inner._replace(train=kept[inner.train], validation=kept[inner.validation], test=test)


def read_book(seed, arguments):
    options = yaml.safe_load(arguments.config.read_text()) if arguments.config else {}
    settings = with_options(RunSettings(seed=seed), options)
    settings.data.format = arguments.format
    panel, macro = economy_of(
        read_panel(arguments.path, settings.data), arguments.macro, settings.macro
    )
    return panel, macro, settings


def real_panel(seed, arguments):
    panel, macro, settings = read_book(seed, arguments)
    other = arguments.test and read_panel(
        arguments.test, settings.data, ReadOptions(Schema.of(panel))
    )
    sums = {}
    for split in splits(panel, seed, arguments):
        tested, rows = (other, other.moves()) if other else (panel, split.test)
        for name, model, seconds in fitted(panel, macro, split, settings, arguments.ablate):
            nll = mean_nll(model.probabilities(tested, macro, rows), tested, rows)
            sums[name] = sums.get(name, 0) + np.array([nll * len(rows), len(rows), seconds])
    for name, (loss, moves, seconds) in sums.items():
        yield {"name": name, "NLL": loss / moves, "fit seconds": seconds}


def followed(panel, origins, periods):
    """Each move made without a break after one of the origins: which, how late, and its row."""
    is_move, loans, found = np.append(panel.starts_move(), False), np.arange(len(origins)), []
    for ahead in range(periods):
        loans = loans[is_move[origins[loans] + ahead]]
        found.append((loans, np.full(len(loans), ahead), origins[loans] + ahead))
    return map(np.concatenate, zip(*found, strict=True))


def horizons(seed, arguments):
    panel, macro, settings = read_book(seed, arguments)
    calendar, space, live = panel.calendar, panel.space, len(panel.space.transient)
    as_of, periods = calendar.parse(arguments.as_of, "--as-of"), arguments.months // calendar.step
    split = split_moves(panel, SplitSettings(calendar.label(as_of + calendar.step)))
    origins = split.test[panel.month[split.test] == as_of]
    loan, ahead, rows = followed(panel, origins, periods)
    default, path = (
        space.index(space.default),
        macro and extend(macro, as_of + arguments.months, {}),
    )
    events = {"default": [default], "payoff": [n for n in range(live, len(space)) if n != default]}
    for name, model, seconds in fitted(panel, macro, split, settings, arguments.ablate):
        for label, forecast in model.forecasts(panel, path).items():
            curves, figures = forecast(origins, periods), {"fit seconds": seconds}
            alive = curves[:, :-1, :live].sum(-1)
            for event, states in events.items():
                hazards = np.diff(curves[..., states].sum(-1)) / np.where(
                    alive > 1e-4, alive, np.nan
                )
                # A loan that should be gone keeps its last hazard, and none is taken for certain.
                p = pd.DataFrame(hazards).ffill(axis=1).to_numpy()[loan, ahead].clip(1e-6, 0.9)
                happened = np.isin(panel.state[rows + 1], states)
                figures[event] = -np.log(np.where(happened, p, 1 - p)).sum() / len(origins)
                figures[f"{event} / actual"] = p.sum() / max(happened.sum(), 1)
            yield {"name": name if arguments.ablate else label, **figures}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("book", choices=["simulator", "panel", "horizons"])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--ablate", action="store_true")
    parser.add_argument("--loans", type=int, default=20_000)
    parser.add_argument("--months", type=int, default=36)
    parser.add_argument("--folds", type=int)
    parser.add_argument("--format", default="panel")
    parser.add_argument("--config", type=Path)
    for name in ("--test", "--test-from", "--macro", "--as-of"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RollcastWarning)
    measure = {"simulator": simulator, "panel": real_panel, "horizons": horizons}[arguments.book]
    tables = []
    for seed in arguments.seeds:
        tables.append(pd.DataFrame(measure(seed, arguments)).set_index("name"))
        print(f"Seed {seed}\n{tables[-1].round(5).to_string(na_rep='')}\n", flush=True)
    print(f"Mean\n{(sum(tables) / len(tables)).round(5).to_string(na_rep='')}")


if __name__ == "__main__":
    main()
