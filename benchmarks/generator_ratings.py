"""Compare the generator methods on a real rating history.

    python benchmarks/generator_ratings.py HISTORY MACRO --plot docs/images/generator_ratings.png

HISTORY is an event history, or Moody's rating actions with `rating_type` and -PD ratings. MACRO
is the Federal Reserve's supervisory history, or has unemployment, gdp_growth and spread.

Ratings are read at each quarter's end, and the last one holds to the end of the file. Where
withdrawals are not on file, they therefore count as survival, for the models and for the
observed rates alike. Forecasts are given the economy that came to pass.

The log-likelihood is per 1,000 quarterly moves, less those that a method rules out. PD errors are
in percentage points, over year-end cohorts and grades, weighted by obligors. `mix` is the total
variation distance, in percent, between a cohort's forecast and observed rating distributions.
The gaps are Frobenius distances between the ten-year matrices of disjoint halves of the data.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from generator_rivals import Rival, fit_rivals, markdown

from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.macro.read import read_series
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.ratings.events import EventSettings, read_events
from rollcast.data.ratings.snapshots import snapshots
from rollcast.data.tables import read_table
from rollcast.markov.continuous.gibbs import Sampler
from rollcast.report.continuous import plot_pd_panels
from rollcast.states import StateSpace

SHOCK = {"unemployment": 3.0, "gdp_growth": -4.0, "spread": 1.0}  # points, for a year
COVARIATES = list(SHOCK)
YIELDS = {"bbb": "BBB corporate yield", "treasury": "10-year Treasury yield"}
MOODYS_GRADES = {
    "Ba": "Baa3 Ba1 Ba2 Ba3", "B1": "B1", "B2": "B2", "B3": "B3", "Caa1": "Caa1",
    "Caa2-C": "Caa2 Caa3 Ca C", "D": "D",
}  # fmt: skip
HORIZONS = (1, 3, 5)


def read_ratings(path: Path) -> tuple[pd.DataFrame, StateSpace]:
    """State numbers with a row for each obligor and a column for each quarter; -1 is unrated."""
    table, settings = read_table(path).frame(), EventSettings(same_day="worst")
    if "rating_type" in table:
        table = table[table["rating_type"].eq("Organization")]
        grade = {
            f"{r}-PD": name for name, ratings in MOODYS_GRADES.items() for r in ratings.split()
        }
        table = table.assign(rating=table["rating"].map(grade)).dropna(subset="rating")
        settings.states = list(MOODYS_GRADES)
    panel = snapshots(read_events(table, settings), "quarter")
    index = [panel.loan_of(np.arange(panel.rows)), panel.month // 3]
    return pd.Series(panel.state, index).unstack(fill_value=-1), panel.space


def read_economy(path: Path, quarters: pd.Index) -> pd.DataFrame:
    """The covariates of the quarter that follows each of `quarters`."""
    has_spread = read_table(path).find("spread")
    macro = read_series(path, MacroSettings(columns={} if has_spread else YIELDS))
    values = macro.between(3 * quarters[0] + 5, 3 * quarters[-1] + 5)[0, ::3]
    table = pd.DataFrame(values, quarters, macro.names)
    if not has_spread:
        table["spread"] = table["bbb"] - table["treasury"]
    return table[COVARIATES].ffill()  # the last quarter starts no move


class Study:
    def __init__(self, ratings: pd.DataFrame, space: StateSpace, economy: pd.DataFrame) -> None:
        self.space, self.economy, self.default = space, economy, space.index(space.default)
        self.ratings = ratings
        # Declared for all years, since a model must be valid wherever it will be used.
        ranges = {name: [values.min(), values.max()] for name, values in economy.items()}
        sampler = Sampler(draws=1000, burn_in=200, chains=2)
        self.settings = GeneratorSettings(covariates=COVARIATES, ranges=ranges, sampler=sampler)

    def fit(self, ratings: pd.DataFrame) -> dict[str, Rival]:
        """Fit every method. The regimes are the thirds of the spread in the training quarters."""
        cuts = self.economy.loc[ratings.columns[:-1], "spread"].quantile([1 / 3, 2 / 3])
        self.economy["regime"] = np.searchsorted(cuts, self.economy["spread"])
        rows = ratings.rename_axis(index="loan_id", columns="quarter").stack().reset_index()
        rows = rows.join(self.economy, on="quarter").assign(time=rows["quarter"] / 4)
        history = rows.assign(state=np.array([*self.space.names, "NR"])[rows.pop(0)])
        history = history[(history["state"] != "NR") | (history["state"].shift() != "NR")]
        self.cuts = cuts
        rivals, self.warnings = fit_rivals(history, self.space, 0.25, "regime", self.settings)
        return rivals

    def steady(self, rival: Rival, values: pd.Series, years: int) -> np.ndarray:
        economy = values.to_frame().T.assign(regime=np.searchsorted(self.cuts, values["spread"]))
        return np.linalg.matrix_power(rival.steps(economy)[0], 4 * years)

    def cohorts(self, rival: Rival, ratings: pd.DataFrame, years: int) -> np.ndarray:
        """Observed and expected counts as [2, cohorts, from, to], with a cohort each year's end."""
        steps = dict(zip(self.economy.index, rival.steps(self.economy), strict=True))
        size, live, found = len(self.space), len(self.space.transient), []
        for origin in (q for q in ratings if q % 4 == 3 and q + 4 * years in ratings):
            window = ratings.loc[:, origin : origin + 4 * years].to_numpy()
            end = np.where(window.max(1) >= live, window.max(1), window[:, -1])
            kept = (window[:, 0] >= 0) & (window[:, 0] < live) & (end >= 0)
            seen = np.zeros((size, size))
            np.add.at(seen, (window[kept, 0], end[kept]), 1)
            matrix = np.linalg.multi_dot([steps[origin + n] for n in range(4 * years)])
            found.append([seen[:live], (seen.sum(1, keepdims=True) * matrix)[:live]])
        return np.swapaxes(found, 0, 1) if found else np.empty((2, 0, live, size))

    def scores(self, rival: Rival, ratings: pd.DataFrame) -> dict[str, float]:
        start, end = ratings.to_numpy()[:, :-1], ratings.to_numpy()[:, 1:]
        loan, quarter = np.nonzero((start >= 0) & (end >= 0))
        steps = rival.steps(self.economy.loc[ratings.columns])
        chance = steps[quarter, start[loan, quarter], end[loan, quarter]]
        scores = {
            "log-likelihood per 1,000": 1000 * np.log(chance[chance > 0]).mean(),
            "moves ruled out": (chance <= 0).sum(),
        }
        for years in HORIZONS:
            seen, expected = self.cohorts(rival, ratings, years)
            if len(seen):
                sizes, miss = seen.sum(-1), (expected - seen)[..., self.default]
                error = np.sqrt((miss**2 / sizes.clip(min=1)).sum() / sizes.sum())
                scores[f"PD {years}y RMSE"] = 100 * error
                scores[f"PD {years}y ÷ seen"] = 1 + miss.sum() / seen[..., self.default].sum()
                distance = np.abs((expected - seen).sum(1)).sum() / sizes.sum() / 2
                scores |= {"mix 3y": 100 * distance} if years == 3 else {}
        return scores | {"valid": rival.is_valid(self.economy)}

    def behaviour(self, splits: int, rng: np.random.Generator) -> pd.DataFrame:
        """The response to a shock, and how far ten-year matrices of disjoint halves differ."""
        usual, rivals = self.economy[COVARIATES].median(), self.fit(self.ratings)
        mix = np.bincount(self.ratings.to_numpy()[self.ratings >= 0])[: len(self.space.transient)]
        table = {}
        for label, values in {"usual": usual, "shocked": usual + pd.Series(SHOCK)}.items():
            table[f"PD 1y {label}"] = {
                name: 100
                * self.steady(rival, values, 1)[: len(mix), self.default]
                @ mix
                / mix.sum()
                for name, rival in rivals.items()
            }

        def distance(*halves: pd.DataFrame) -> pd.Series:
            first, second = (
                {name: self.steady(rival, usual, 10) for name, rival in self.fit(half).items()}
                for half in halves
            )
            return pd.Series({name: np.linalg.norm(first[name] - second[name]) for name in first})

        coins = rng.random((splits, len(self.ratings))) < 0.5
        by_obligor = sum(distance(self.ratings[c], self.ratings[~c]) for c in coins) / splits
        middle = self.ratings.shape[1] // 2
        by_period = distance(self.ratings.iloc[:, : middle + 1], self.ratings.iloc[:, middle:])
        return pd.DataFrame(
            table | {"10y gap, obligors": by_obligor, "10y gap, periods": by_period}
        )

    def plot(self, rivals: dict[str, Rival], ratings: pd.DataFrame, path: Path) -> None:
        rows = []
        for name in ("frequency + log", "homogeneous", "regime", "pipeline"):
            for years in range(1, 6):
                counts = self.cohorts(rivals[name], ratings, years).sum(1)
                rates = counts[..., self.default] / counts.sum(-1)
                rows += [
                    (name, years, *row) for row in zip(self.space.transient, *rates, strict=True)
                ]
        table = pd.DataFrame(rows, columns=["method", "years", "from", "seen", "pd"])
        seen = table[table["method"] == "pipeline"].assign(pd=table["seen"])
        figure = plot_pd_panels(table, "method", seen, "observed")
        figure.suptitle("Held-out obligors, all year-end cohorts")
        figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", type=Path)
    parser.add_argument("macro", type=Path)
    parser.add_argument("--test-from", type=int, default=2020, help="the first held-out year")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--plot", type=Path)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    ratings, space = read_ratings(options.history)
    study = Study(ratings, space, read_economy(options.macro, ratings.columns))
    print(f"{len(ratings):,} obligors, {ratings.shape[1]} quarters\n")
    held, cut = rng.random(len(ratings)) < 0.3, 4 * options.test_from - 1
    designs = {
        "Held-out obligors (30%)": (ratings[~held], ratings[held]),
        f"Held-out years, from {options.test_from}": (ratings.loc[:, :cut], ratings.loc[:, cut:]),
    }
    for title, (train, test) in designs.items():
        rivals = study.fit(train)
        table = pd.DataFrame({name: study.scores(rival, test) for name, rival in rivals.items()})
        print(title, *study.warnings, markdown(table.T.rename_axis("method")), sep="\n\n")
        if options.plot and "obligors" in title:
            study.plot(rivals, test, options.plot)
    print(markdown(study.behaviour(options.splits, rng).rename_axis("method")))


if __name__ == "__main__":
    main()
