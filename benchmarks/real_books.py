"""Four public loan books, recast as panels with a row per loan and period.

origins.py says where the files come from. None records 30-day arrears. The balances of Lending Club
and of the car loans are scheduled ones. Dates are handled as months since 1970-01.
"""

from pathlib import Path

import numpy as np
import pandas as pd

EXITS = ("default", "prepaid", "matured")
MATURITY_WINDOW = 3  # a payoff with at most this many months to run is a maturity
# Lending Club does not date its charge-offs, so they are put this long after the last payment.
CHARGE_OFF_MONTHS = 5
LENDING_CLUB_FEATURES = (
    *("funded_amnt", "term", "sub_grade", "emp_length", "home_ownership", "annual_inc"),
    *("verification_status", "purpose", "addr_state", "dti", "delinq_2yrs", "inq_last_6mths"),
    *("open_acc", "pub_rec", "revol_bal", "revol_util", "total_acc", "credit_history"),
)
# Each pool's first month, and how many are kept: its last report lumps together all later exits.
CAR_POOLS = {
    "aart": ("2017-04", 43),
    "carmax": ("2017-04", 49),
    "sdart": ("2017-04", 51),
    "drive": ("2017-06", 51),
}
MULTIFAMILY_STATES = {
    100: "performing",  # under 60 days late
    200: "dpd60",
    300: "default",
    450: "default",
    500: "prepaid",
}
MULTIFAMILY_FEATURES = {
    "rate_dcr": "dscr",
    "amt_upb_pch": "original_balance",
    "cnt_rsdntl_unit": "units",
    "code_int": "rate_type",
    "cnt_amtn_per": "amortisation_term",
    "cnt_io_per": "interest_only_term",
    "cnt_yld_maint": "yield_maintenance_term",
    "code_st": "property_state",
}
MORTGAGE_FEATURES = {
    "balance_time": "balance",
    "interest_rate_time": "rate",
    "LTV_orig_time": "ltv",
    "LTV_time": "current_ltv",
    "FICO_orig_time": "fico",
    "investor_orig_time": "investor",
    "REtype_SF_orig_time": "single_family",
    "balance_orig_time": "original_balance",
    "rate_time": "market_at_origination",
    "state_orig_time": "property_state",
}
# The mortgage file numbers its quarters from 1. They were dated by matching its unemployment rate.
FIRST_MORTGAGE_QUARTER, MORTGAGE_QUARTERS = "2000-03", 60


def month_number(date: str) -> int:
    return pd.Period(date, "M").ordinal


def month_numbers(dates: pd.Series, date_format: str | None = None) -> pd.Series:
    dates = pd.to_datetime(dates, format=date_format)
    return 12 * (dates.dt.year - 1970) + dates.dt.month - 1


def month_labels(months: pd.Series) -> pd.Series:
    return months.map({m: str(pd.Period(ordinal=int(m), freq="M")) for m in months.unique()})


def read_rda(path: Path) -> pd.DataFrame:
    import pyreadr  # not needed once the panels are made

    (table,) = pyreadr.read_r(path).values()
    return table.reset_index(drop=True)


def monthly_rows(loans: pd.DataFrame) -> pd.DataFrame:
    """Each loan performs from `elapsed` 0, and reaches its `last_state` after `duration` months."""
    rows = loans.loc[loans.index.repeat(loans["duration"] + 1)]
    rows = rows.assign(loan_id=rows.index + 1).reset_index(drop=True)
    rows["elapsed"] = rows.groupby("loan_id").cumcount()
    rows["state"] = rows["last_state"].where(rows["elapsed"] == rows["duration"], "performing")
    return rows


def payoff_state(months_to_run: pd.Series) -> np.ndarray:
    return np.where(months_to_run <= MATURITY_WINDOW, "matured", "prepaid")


def up_to_first_exit(panel: pd.DataFrame) -> pd.DataFrame:
    is_exit = panel["state"].isin(EXITS)
    earlier_exits = is_exit.groupby(panel["loan_id"]).cumsum() - is_exit
    return panel[earlier_exits == 0].reset_index(drop=True)


def lending_club(folder: Path) -> pd.DataFrame:
    files = [folder / f"LendingClubData_{year}.rda" for year in range(2007, 2012)]
    loans = pd.concat(map(read_rda, files), ignore_index=True).copy()  # joins its many blocks
    loans["issued"] = month_numbers(loans["issue_d"])
    loans["credit_history"] = loans["issued"] - month_numbers(loans["earliest_cr_line"])
    loans["term"] = loans["term"].astype(str).str.replace(r"\D", "", regex=True).astype(int)
    is_charged_off = loans["loan_status"].astype(str).str.contains("Charged Off")
    months_paid = (month_numbers(loans["last_pymnt_d"]) - loans["issued"]).fillna(0)
    duration = months_paid.mask(is_charged_off, months_paid + CHARGE_OFF_MONTHS)
    loans["duration"] = duration.clip(lower=1).astype(int)
    payoff = payoff_state(loans["term"] - loans["duration"] + 1)
    loans["last_state"] = np.where(is_charged_off, "default", payoff)

    rows = monthly_rows(loans)
    age, factor = rows["elapsed"], 1 + rows["int_rate"] / 12
    at_term = factor ** rows["term"]
    balance = rows["funded_amnt"] * (at_term - factor**age) / (at_term - 1)
    panel = rows[["loan_id"]].assign(
        date=month_labels(rows["issued"] + age),
        state=rows["state"],
        age=age,
        remaining_term=(rows["term"] - age).clip(lower=0),
        balance=balance.clip(lower=0).round(),
        rate=(100 * rows["int_rate"]).round(2),
    )
    return panel.join(rows[list(LENDING_CLUB_FEATURES)])


def car_loans(folder: Path) -> pd.DataFrame:
    loans = read_rda(folder / "aloans.rda").astype({"bond": str})
    entered, left = loans["Y"].astype(int), loans["Z"].astype(int)
    is_censored, has_defaulted = loans["C"].astype(int) == 1, loans["D"].astype(int) == 1
    # The file's default is the first of three missed payments. A lender knows it at the third.
    loans["duration"] = left.mask(has_defaulted, left + 2) - entered
    payoff = payoff_state(loans["orig.term"] - loans["cur.age"] - loans["duration"] + 1)
    loans["last_state"] = np.select([is_censored, has_defaulted], ["performing", "default"], payoff)
    pools = pd.DataFrame(CAR_POOLS, index=["opened", "months"]).T
    loans["opened"] = loans["bond"].map(pools["opened"].map(month_number))
    loans["months_reported"] = loans["bond"].map(pools["months"])

    rows = monthly_rows(loans)
    rows = rows[rows["elapsed"] < rows["months_reported"]].reset_index(drop=True)
    age = (rows["cur.age"] + rows["elapsed"]).astype(int)
    monthly_rate = (rows["orig.apr"] / 12).clip(lower=1e-9)
    accrual = (1 + monthly_rate) ** rows["elapsed"]
    balance = rows["cur.balance"] * accrual - rows["calc.pmt"] * (accrual - 1) / monthly_rate
    return rows[["loan_id"]].assign(
        date=month_labels(rows["opened"] + rows["elapsed"]),
        state=rows["state"],
        age=age,
        remaining_term=(rows["orig.term"] - age).astype(int),
        balance=balance.clip(lower=0).round(),
        rate=(100 * rows["orig.apr"]).round(2),
        original_balance=rows["orig.loan.amt"],
        pool=rows["bond"],
    )


def multifamily(folder: Path) -> pd.DataFrame:
    rows = pd.read_csv(folder / "MLPD_datamart.zip", sep="|", dtype={"lnno": str}, low_memory=False)
    year, quarter = rows["quarter"].str[1:3], rows["quarter"].str[-1].astype(int)  # as in y07q3
    rows["month"] = month_numbers(year, "%y") + 3 * quarter - 1
    rows = rows.sort_values(["lnno", "month"], ignore_index=True)
    funded, maturity, liquidated = (
        month_numbers(rows[name], "%d%b%Y") for name in ("dt_fund", "dt_mty", "liq_dte")
    )
    state = rows["mrtg_status"].map(MULTIFAMILY_STATES)
    # Features are those of a loan's first row, so that no later revision leaks in.
    first = rows.groupby("lnno").transform("first", skipna=False)
    panel = pd.DataFrame({"loan_id": rows["lnno"]}).assign(
        date=month_labels(rows["month"]),
        state=state.mask(state == "prepaid", payoff_state(maturity - liquidated)),
        age=rows["month"] - funded,
        remaining_term=(maturity - rows["month"]).clip(lower=0),
        balance=rows["amt_upb_endg"],
        rate=(100 * rows["rate_int"]).round(4),
        ltv=(100 * first["rate_ltv"]).round(2),
    )
    features = first[list(MULTIFAMILY_FEATURES)].rename(columns=MULTIFAMILY_FEATURES)
    return up_to_first_exit(panel.join(features))


def mortgages(folder: Path) -> pd.DataFrame:
    source = pd.read_csv(folder / "dcr.csv").drop_duplicates(["id", "time"])
    quarter = source["time"]
    openings = pd.DataFrame({"loan_id": source["id"]}).assign(
        date=month_number(FIRST_MORTGAGE_QUARTER) + 3 * (quarter - 1),
        state="performing",
        age=3 * (quarter - source["orig_time"]).clip(lower=0),
        remaining_term=3 * (source["mat_time"] - quarter).clip(lower=0),
    )
    openings = openings.join(source[list(MORTGAGE_FEATURES)].rename(columns=MORTGAGE_FEATURES))
    # A row's status is what happened during its quarter, so an exit needs a row of its own. The
    # last quarter's exits are left out, since its survivors have no later row.
    exits = openings.assign(
        date=openings["date"] + 3,
        state=source["status_time"].map({1: "default", 2: "prepaid"}),
        age=openings["age"] + 3,
        remaining_term=(openings["remaining_term"] - 3).clip(lower=0),
    )
    exits = exits[exits["state"].notna() & (quarter < MORTGAGE_QUARTERS)]
    panel = pd.concat([exits, openings]).drop_duplicates(["loan_id", "date"])
    panel = panel.sort_values(["loan_id", "date"], ignore_index=True)
    return up_to_first_exit(panel.assign(date=month_labels(panel["date"])))
