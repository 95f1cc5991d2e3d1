"""An industry's history of credit losses, from which a book can borrow its response.

us_industries.csv holds the delinquency and net charge-off rates of all US commercial banks, in
percent and not seasonally adjusted, and the US economy of those years from the supervisory
stress tests' history. All are published by the Board of Governors of the Federal Reserve System.
"""

from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rollcast.data.calendar import Calendar
from rollcast.data.macro.read import read_rates
from rollcast.data.macro.series import Macro
from rollcast.errors import InputError, did_you_mean

INDUSTRIES = ("mortgage", "commercial_property", "business", "cards", "consumer")
US_ECONOMY = ("unemployment", "hpi", "gdp_growth")
# Added before the log is taken. Net charge-offs fall to nothing in a boom, but defaults do not.
CHARGE_OFF_FLOOR = 0.25  # in percent a year
OWN_FLOOR = 0.1  # of the mean of a user's series, if that touches 0


class IndustryHistory(NamedTuple):
    source: str  # for messages
    months: np.ndarray  # each period's last
    log_rates: np.ndarray
    step: int  # months in a period
    economy: Macro

    def pick(self, chosen: np.ndarray) -> "IndustryHistory":
        return self._replace(months=self.months[chosen], log_rates=self.log_rates[chosen])


def read_industry(industry: str, economy: Macro, until: int) -> IndustryHistory:
    """A US industry's history, or the user's series in the run's `economy`, up to a month."""
    if industry in INDUSTRIES:
        if economy.calendar.numbered:
            raise InputError(
                f"macro.industry={industry} needs dates, to use only what was known at the end of "
                "training. Date the loans' periods, or give a series of your own in those periods."
            )
        if "unemployment" in economy.names and np.nanmax(economy.series("unemployment")) < 1:
            raise InputError(
                f"macro.industry={industry} needs unemployment in percent, and {economy.source} "
                "seems to give a fraction. Multiply it by 100."
            )
        history = _us_industry(industry)
        return history.pick(history.months <= until)
    if not Path(industry).expanduser().exists():
        hint = (
            did_you_mean(Path(industry).name, INDUSTRIES) or f"Choose from {', '.join(INDUSTRIES)}."
        )
        raise InputError(f"macro.industry={industry} is neither an industry nor a file. {hint}")
    try:
        months, rates, step = read_rates(industry, economy.calendar)
    except InputError as error:
        raise InputError(
            f"{error} No macro.* setting reaches the file in macro.industry, so save it with a "
            "column `date`, written like 2015-03, and one column of rates."
        ) from None
    months, rates = months[months <= until], rates[months <= until]
    if len(rates) and not rates.mean() > 0:
        raise InputError(
            f"{industry} must hold default or loss rates, but their mean is not above 0."
        )
    if (rates <= 0).any():
        rates = rates.clip(min=0) + OWN_FLOOR * rates.mean()
    return IndustryHistory(industry, months, np.log(rates), step, economy)


def _us_industry(name: str) -> IndustryHistory:
    """The geometric mean of the two rates. Delinquencies are a stock, which moves less than the
    flow of defaults, and charge-offs move more, as they hold the LGD too.
    """
    with (files("rollcast.data.macro") / "us_industries.csv").open("rb") as file:
        table = pd.read_csv(file)
    quarters = pd.PeriodIndex(table["quarter"], freq="Q")
    months = (12 * quarters.year + 3 * quarters.quarter - 1).to_numpy()
    held = np.repeat(table[list(US_ECONOMY)].to_numpy(), 3, axis=0)  # from each quarter's end
    economy = Macro(int(months[0]), US_ECONOMY, held[None], ("hpi",), calendar=Calendar())
    charge_offs = table[f"{name}_charge_offs"].clip(lower=0) + CHARGE_OFF_FLOOR
    log_rates = np.log(table[f"{name}_delinquency"] * charge_offs).to_numpy() / 2
    source = f"US banks' {name.replace('_', ' ')} loans"
    return IndustryHistory(source, months, log_rates, 3, economy).pick(~np.isnan(log_rates))
