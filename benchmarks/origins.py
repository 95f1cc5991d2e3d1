"""Years-ahead forecasts from 16 past origins on four real books, beside three rivals.

    pip install ".[benchmarks]"
    python benchmarks/origins.py SOURCES HISTORY WORK [options] [SETTING=VALUE ...]

HISTORY is the historic domestic table of the Federal Reserve's stress test scenarios, such as
2026_Historic_Domestic.csv from federalreserve.gov. SOURCES is a folder with the files below. They
are in public GitHub repositories, but their terms do not let this project pass them on.

    Lending Club, 2007 to 2011: kuhnrl30/LendingClubData at b9203b82a0
        data/LendingClubData_2007.rda to data/LendingClubData_2011.rda
    US car loans (Lautier, Pozdnyakov and Yan): lcgodoy/abslife at 103d33a247
        data/aloans.rda
    Freddie Mac multifamily loans: bentruitt/MF_MBS_Default_Risk at 36b4272d2c
        data/MLPD_datamart.zip
    US home mortgages (Rösch and Scheule): Eakkarat-Patt/deep_credit_risk at f644cf1f3524
        dcr.csv, from google_colab.zip

Every model is trained on the transitions up to an origin, and is given the economy that followed.
The loans then live are followed to the horizon. For each origin, the table gives:

    default, payoff    the log loss of every period's hazard, per loan
    *_ratio            that loss over the best rival's, so below 1 rollcast wins
    level              forecast over actual defaults, in the periods that loans were at risk
    level_unaided      the same when the economy is known only up to the origin
    forecast, low, high, realised    the cumulative default rate, and the outcome's 90% range

An origin whose horizon reaches the pandemic has a second row, in which the economy is held as it
was before 2020-03, for the rivals too. The summary and the picture count that row.

Settings such as model.macro_window=0 go to `train`. Whatever is in WORK is used again, so a stopped
job resumes, and processes with different --books can share the folder. Give each set of options a
--variant of its own, and a new one after a change to rollcast.

    WORK/panels/BOOK.parquet
    WORK/rivals/BOOK-ORIGIN.npz and .csv            their hazards and their losses
    WORK/VARIANT/BOOK-ORIGIN/run and rows.csv       a run that is put there is not trained again
"""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import real_books
from omegaconf import OmegaConf
from origins_economy import PANDEMIC, by_region, known_at, read_history, without_pandemic
from origins_outcomes import EVENTS, Histories

import rollcast


class Book(NamedTuple):
    title: str
    recast: Callable[[Path], pd.DataFrame]
    industry: str
    region_column: str | None
    horizons: dict[str, int]  # months, by origin


BOOKS = {
    "lending_club": Book(
        "Lending Club",
        real_books.lending_club,
        "consumer",
        "addr_state",
        {"2010-06": 36, "2011-12": 36, "2013-06": 24},
    ),
    "auto": Book(
        "Car loans",
        real_books.car_loans,
        "consumer",
        None,
        {"2018-02": 18, "2018-08": 18, "2019-03": 24, "2019-09": 18},
    ),
    "crisis": Book(
        "Mortgages",
        real_books.mortgages,
        "mortgage",
        "property_state",
        {"2006-06": 36, "2007-06": 36, "2008-12": 36, "2009-12": 48, "2010-12": 48, "2012-06": 30},
    ),
    "multifamily": Book(
        "Multifamily",
        real_books.multifamily,
        "commercial_property",
        "property_state",
        {"2003-12": 48, "2007-12": 48, "2010-12": 48},
    ),
}
TUNING_BOOKS = ("lending_club", "crisis")  # on which settings are chosen
MANY_DEFAULTS = 100  # a level that rests on fewer is largely chance
UNKNOWN_REGION = "unknown"


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """An interrupted write must not leave a file that is later taken for a result."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_stem(f"{path.stem}-partial")
    write(partial)
    partial.replace(path)


class Study:
    """One book's forecasts under the command's options. Nothing is read until it is needed."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.book, self.options = name, BOOKS[name], options
        self.national = read_history(options.history)
        self.region_column = self.book.region_column if options.regions else None

    @cached_property
    def panel(self) -> pd.DataFrame:
        path = self.options.work / "panels" / f"{self.name}.parquet"
        if not path.exists():
            write_whole(path, self.book.recast(self.options.sources).to_parquet)
        return pd.read_parquet(path)

    @cached_property
    def histories(self) -> Histories:
        return Histories(self.panel)

    @cached_property
    def loans(self) -> pd.DataFrame:
        """The panel as rollcast gets it. A regional economy needs a region for every loan."""
        if self.region_column is None:
            return self.panel
        regions = self.panel[self.region_column].astype(object).fillna(UNKNOWN_REGION)
        return self.panel.assign(**{self.region_column: regions})

    def economies(self, as_of: str) -> dict[str, pd.DataFrame]:
        """The national economies that the forecasts from `as_of` are given."""
        if pd.Period(as_of) + self.book.horizons[as_of] <= pd.Period(PANDEMIC):
            return {"actual": self.national}
        return {"actual": self.national, "held": without_pandemic(self.national)}

    def macro(self, national: pd.DataFrame) -> pd.DataFrame:
        if self.region_column is None:
            return national
        needed = self.loans[self.region_column].unique()
        return by_region(national, pd.read_csv(self.options.regions), needed)

    def train(self, as_of: str) -> rollcast.Run:
        settings: dict[str, Any] = {
            "seed": self.options.seed,
            "challengers": [],
            "split": {"test_from": str(pd.Period(as_of) + 1)},
            "trainer": {"progress": False},
            "macro": {},
        }
        if self.options.industry:
            settings["macro"]["industry"] = self.book.industry
        if self.region_column:
            settings["macro"]["region_column"] = self.region_column
        merged = OmegaConf.merge(settings, OmegaConf.from_dotlist(self.options.settings))
        settings = OmegaConf.to_container(merged)
        settings["macro_options"] = settings.pop("macro")
        return rollcast.train(self.loans, self.macro(self.national), **settings)

    def measure(self, run: rollcast.Run, as_of: str) -> pd.DataFrame:
        """A row for each economy."""
        histories, months = self.histories, self.book.horizons[as_of]
        cohort = histories.cohort(as_of, months)

        def forecast(macro: pd.DataFrame, intervals: bool) -> tuple[dict, pd.DataFrame | None]:
            options = {"as_of": as_of, "horizon": months, "curves": True, "explain": False}
            scores = rollcast.score(run, self.loans, macro, intervals=intervals, **options)
            hazards = histories.hazards(cohort, scores.curves)
            return histories.judge(cohort, hazards), scores.intervals

        unaided, _ = forecast(known_at(self.macro(self.national), as_of), intervals=False)
        rows = []
        for economy, national in self.economies(as_of).items():
            figures, intervals = forecast(self.macro(national), intervals=True)
            default_rate = intervals.set_index("figure").loc["pd_horizon"]
            rows.append(
                {
                    "economy": economy,
                    "months": months,
                    "defaults": histories.events[cohort.rows, 0].sum(),
                    **figures,
                    "level_unaided": unaided["level"],
                    "forecast": default_rate["estimate"],
                    "low": default_rate["outcome_low"],
                    "high": default_rate["outcome_high"],
                    "realised": histories.default_rate(as_of, months),
                }
            )
        return pd.DataFrame(rows)

    def own_rows(self, as_of: str) -> pd.DataFrame:
        folder = self.options.work / self.options.variant / f"{self.name}-{as_of}"
        if not (folder / "rows.csv").exists():
            if not (folder / "run").exists():
                self.train(as_of).save(folder / "run")
            rows = self.measure(rollcast.load(folder / "run"), as_of)
            write_whole(folder / "rows.csv", lambda path: rows.to_csv(path, index=False))
        return pd.read_csv(folder / "rows.csv")

    def rival_rows(self, as_of: str) -> pd.DataFrame:
        """A row for each economy and rival."""
        kept = self.options.work / "rivals" / f"{self.name}-{as_of}.csv"
        if not kept.exists():
            from origins_rivals import rival_hazards  # only this needs scikit-learn and LightGBM

            months = self.book.horizons[as_of]
            hazards = rival_hazards(self.histories, as_of, months, self.economies(as_of))
            arrays = {"_".join(key): values for key, values in hazards.items()}
            write_whole(kept.with_suffix(".npz"), lambda path: np.savez(path, **arrays))
            cohort = self.histories.cohort(as_of, months)
            rows = pd.DataFrame(
                {"economy": economy, "rival": rival} | self.histories.judge(cohort, values)
                for (economy, rival), values in hazards.items()
            )
            write_whole(kept, lambda path: rows.to_csv(path, index=False))
        return pd.read_csv(kept)

    def rows(self, as_of: str) -> pd.DataFrame:
        if self.options.skip == "rollcast":
            rows = self.rival_rows(as_of)
        else:
            rows = self.own_rows(as_of)
            rows["inside"] = rows["realised"].between(rows["low"], rows["high"])
            rows["width"] = rows["high"] - rows["low"]
        if self.options.skip is None:
            best = self.rival_rows(as_of).groupby("economy")[list(EVENTS)].min()
            for event in EVENTS:
                rows[f"{event}_ratio"] = rows[event] / rows["economy"].map(best[event])
        return pd.DataFrame({"book": self.name, "as_of": as_of}, index=rows.index).join(rows)


def counted(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each origin: that of the held economy, where there is one."""
    return table.drop_duplicates(["book", "as_of"], keep="last")


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def typical_error(levels: pd.Series) -> float:
    """exp(mean |log level|): the factor by which a level is typically off, either way."""
    return geometric_mean(np.maximum(levels, 1 / levels))


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """A column for each book and group of books. Losses and their ratios are geometric means."""
    is_tuning = table["book"].isin(TUNING_BOOKS)
    groups = dict(list(table.groupby("book", sort=False)))
    groups |= {"tuning": table[is_tuning], "others": table[~is_tuning], "all": table}
    losses = [name for name in table if name.removesuffix("_ratio") in EVENTS]
    columns = {}
    for name, rows in groups.items():
        if rows.empty:
            continue
        firm_levels = rows.loc[rows["defaults"] >= MANY_DEFAULTS, "level"]
        columns[name] = {
            "origins": len(rows),
            **{loss: geometric_mean(rows[loss]) for loss in losses},
            "typical level error": typical_error(rows["level"]),
            "the same, unaided": typical_error(rows["level_unaided"]),
            f"lowest level on {MANY_DEFAULTS}+ defaults": firm_levels.min(),
            f"highest level on {MANY_DEFAULTS}+ defaults": firm_levels.max(),
            "outcomes inside the range": rows["inside"].sum(),
            "mean width": rows["width"].mean(),
            "mean width / forecast": (rows["width"] / rows["forecast"]).mean(),
        }
    return pd.DataFrame(columns)


def claim_variant(options: argparse.Namespace) -> None:
    """Refuse to add to results that were made with other options."""
    path = options.work / options.variant / "options.json"
    own = {name: getattr(options, name) for name in ("seed", "industry", "settings")}
    own["regions"] = options.regions is not None
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(own))
    if json.loads(path.read_text()) != own:
        raise SystemExit(f"{path.parent} was made with {path.read_text()}. Give another --variant.")


def parse_options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for name in ("sources", "history", "work"):
        parser.add_argument(name, type=Path)
    parser.add_argument("settings", nargs="*", default=[])
    parser.add_argument("--variant", default="default", help="the folder of these runs in WORK")
    parser.add_argument("--books", type=lambda names: names.split(","), help=",".join(BOOKS))
    parser.add_argument("--as-of", help="this origin alone, such as 2007-06")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--industry", action="store_true", help="set each book's macro.industry")
    parser.add_argument(
        "--regions",
        type=Path,
        help="a CSV of US states' quarterly series: date (as 1990 Q1), region, unemployment, hpi.\n"
        "The rivals and the car loans, which name no state, keep the national ones",
    )
    parser.add_argument("--skip", choices=["rivals", "rollcast"])
    parser.add_argument("--plot", type=Path, help="where to draw the README's picture")
    options = parser.parse_intermixed_args(arguments)
    options.books = options.books or list(BOOKS)
    if not set(options.books) <= set(BOOKS):
        parser.error(f"--books takes any of {','.join(BOOKS)}")
    if options.as_of and not any(options.as_of in BOOKS[name].horizons for name in options.books):
        parser.error(f"{options.as_of} is no origin of these books")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse_options(arguments)
    if options.skip != "rollcast":
        claim_variant(options)
    parts = []
    for name in options.books:
        study = Study(name, options)
        for as_of in study.book.horizons:
            if options.as_of in (None, as_of):
                parts.append(study.rows(as_of))
                print(name, as_of, "done", flush=True)
    table = pd.concat(parts, ignore_index=True)
    print(table.round(4).to_string(index=False))
    if options.skip == "rollcast":
        return
    table = counted(table)
    print("", summary(table).to_string(float_format="{:.4g}".format), sep="\n")
    if options.plot:
        from origins_plot import plot_outcomes  # which alone reaches into rollcast's modules

        titles = [BOOKS[name].title for name in table["book"]]
        plot_outcomes(table.assign(title=titles)).savefig(options.plot)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rollcast.RollcastWarning)
    # LightGBM 4.6 lacks the arguments that later versions ask for.
    warnings.filterwarnings("ignore", "The argument 'eval_set' is deprecated")
    main()
