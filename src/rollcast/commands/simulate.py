"""Write a simulated loan book, its economy and two scenarios.

rollcast simulate out=book
rollcast simulate loans=1000000 seed=1 format=parquet out=big-book

loans         how many loans are made over 2000-2019; each is seen for about 55 months
seed          picks the loans, and the timing and depth of the recessions
common_shock  the spread of a hidden factor in every loan's log odds of falling behind, such as 0.2
sensitivity   of the loans to the economy; at 0 it does nothing
recessions    false keeps the economy calm
format        csv or parquet, for the loan file
out           the folder to write
"""

from dataclasses import dataclass

from omegaconf import MISSING

from rollcast import outputs
from rollcast.simulator.book import DEFAULT_LOANS
from rollcast.simulator.economy import World
from rollcast.simulator.files import write_book
from rollcast.states import LOAN_STATES


@dataclass
class Config(World):
    loans: int = DEFAULT_LOANS  # how many are made over 2000 to 2019
    seed: int = 0  # picks the loans, and the timing and depth of the recessions
    format: str = "csv"  # csv or parquet, for the loan file
    out: str = MISSING  # the folder for the results


def run(config: Config) -> None:
    world = World(config.common_shock, config.sensitivity, config.recessions)
    with outputs.staged(config.out, "simulate") as folder:
        rows = write_book(folder, config.loans, config.seed, config.format, world)
    ends = {name: rows[name] for name in LOAN_STATES.absorbing}
    ends["still live"] = config.loans - sum(ends.values())
    shares = ", ".join(f"{name} {count / config.loans:.1%}" for name, count in ends.items())
    print(f"Simulated {config.loans:,} loans over {rows.total():,} loan-months, 2000 to 2019.")
    print(f"At the end: {shares}.")
    print(f"In {config.out}: loans.{config.format}, macro.csv, baseline.csv and recession.csv")
