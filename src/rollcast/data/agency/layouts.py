"""Where Fannie Mae and Freddie Mac keep each field, and what their codes mean.

Positions count from 1, as in the agencies' guides. Later releases only add columns after these
or rearrange those, so one layout serves every release of a file.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

AGENCIES = {"fannie": "Fannie Mae", "freddie": "Freddie Mac"}

# Known at origination, and named alike in every layout.
NUMBERS = (
    *("ltv", "cltv", "original_balance", "original_term", "credit_score", "dti"),
    *("mortgage_insurance", "borrowers", "units"),
)
CATEGORIES = (
    *("purpose", "occupancy", "property_type", "channel", "first_time_buyer"),
    "property_state",
)

EXITS = {
    1: "payoff",
    # 4 and 8 are deeds in lieu and REO in Freddie Mac's first seven releases.
    **dict.fromkeys((2, 3, 4, 8, 9, 15, 97, 98), "default"),
    # Repurchases and sales of reperforming loans say nothing of how the loan ended.
    **dict.fromkeys((6, 16, 96), "censored"),
}
REO_STATUSES = ("R", "RA")
UNKNOWN_STATUSES = ("X", "XX")

Labels = Mapping[str, Mapping[str, str | None]]  # None is the code for "not available"

SHARED_LABELS: Labels = {
    "occupancy": {"P": "primary", "O": "primary", "S": "second", "I": "investment"}
    | {"U": None, "9": None},
    "property_type": {"SF": "single_family", "CO": "condo", "PU": "planned_unit"}
    | {"MH": "manufactured", "CP": "cooperative", "LH": "leasehold", "99": None},
    "channel": {"R": "retail", "B": "broker", "C": "correspondent", "T": "third_party", "9": None},
    "first_time_buyer": {"Y": "yes", "N": "no", "U": None, "9": None},
}
# R is a refinance without cash out at Fannie Mae, and one of unknown kind at Freddie Mac.
FANNIE_LABELS: Labels = {
    **SHARED_LABELS,
    "purpose": {"P": "purchase", "C": "cash_out", "R": "no_cash_out", "U": "refinance"},
}
FREDDIE_LABELS: Labels = {
    **SHARED_LABELS,
    "purpose": {"P": "purchase", "C": "cash_out", "N": "no_cash_out", "R": "refinance", "9": None},
}


@dataclass(frozen=True)
class Layout:
    agency: str
    title: str
    widths: range
    columns: Mapping[str, int]  # a file of an early release may end before the last of them
    date_format: str
    labels: Labels = field(default_factory=dict)
    sentinels: Mapping[str, float] = field(default_factory=dict)  # numbers that mean missing

    @property
    def is_monthly(self) -> bool:
        return "period" in self.columns

    @property
    def has_origination(self) -> bool:
        return "ltv" in self.columns

    def __str__(self) -> str:
        return f"{AGENCIES[self.agency]} {self.title}"


# fmt: off
FANNIE_SINGLE = Layout(
    "fannie", "single-file layout", range(108, 120),
    {
        "loan_id": 2, "period": 3, "channel": 4, "rate": 9, "original_balance": 10, "balance": 12,
        "original_term": 13, "age": 16, "remaining_term": 17, "ltv": 20, "cltv": 21,
        "borrowers": 22, "dti": 23, "credit_score": 24, "first_time_buyer": 26, "purpose": 27,
        "property_type": 28, "units": 29, "occupancy": 30, "property_state": 31,
        "mortgage_insurance": 34, "status": 40, "modified": 42, "zero_balance_code": 44,
        "assistance": 102, "classic_score": 111,
    },
    "%m%Y", FANNIE_LABELS,
)
FANNIE_ACQUISITION = Layout(
    "fannie", "acquisition file", range(22, 28),
    {
        "loan_id": 1, "channel": 2, "original_balance": 5, "original_term": 6, "ltv": 9, "cltv": 10,
        "borrowers": 11, "dti": 12, "credit_score": 13, "first_time_buyer": 14, "purpose": 15,
        "property_type": 16, "units": 17, "occupancy": 18, "property_state": 19,
        "mortgage_insurance": 21,
    },
    "%m/%Y", FANNIE_LABELS,
)
FANNIE_PERFORMANCE = Layout(
    "fannie", "performance file", range(14, 34),
    {
        "loan_id": 1, "period": 2, "rate": 4, "balance": 5, "age": 6, "remaining_term": 7,
        "status": 11, "modified": 12, "zero_balance_code": 13,
    },
    "%m/%d/%Y",
)
FREDDIE_ORIGINATION = Layout(
    "freddie", "origination file", range(25, 36),
    {
        "credit_score": 1, "first_payment": 2, "first_time_buyer": 3, "mortgage_insurance": 6,
        "units": 7, "occupancy": 8, "cltv": 9, "dti": 10, "original_balance": 11, "ltv": 12,
        "channel": 14, "property_state": 17, "property_type": 18, "loan_id": 20, "purpose": 21,
        "original_term": 22, "borrowers": 23,
    },
    "%Y%m", FREDDIE_LABELS,
    {
        "credit_score": 9999, "mortgage_insurance": 999, "units": 99, "cltv": 999, "dti": 999,
        "ltv": 999, "borrowers": 99,
    },
)
FREDDIE_PERFORMANCE = Layout(
    "freddie", "performance file", range(11, 39),
    {
        "loan_id": 1, "period": 2, "balance": 3, "status": 4, "age": 5, "remaining_term": 6,
        "modified": 8, "zero_balance_code": 9, "rate": 11, "deferred": 25, "assistance": 30,
    },
    "%Y%m",
)
# fmt: on

YEAR_MONTH = re.compile(r"(19|20)\d\d-?(0[1-9]|1[0-2])(-\d\d.*)?")
MONTH_YEAR = re.compile(r"(0?[1-9]|1[0-2])/?(19|20)\d\d")
FULL_DATE = re.compile(r"\d\d?[/.]\d\d?[/.](\d\d){1,2}")


def is_date(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (YEAR_MONTH, MONTH_YEAR, FULL_DATE))


def layout_of(row: Sequence[str]) -> Layout | None:
    """The layout of a row, by what its cells hold: three of these files can be 31 columns wide."""
    if len(row) < min(FREDDIE_PERFORMANCE.widths):
        return None
    if len(row) > 2 * max(FREDDIE_PERFORMANCE.widths):
        return FANNIE_SINGLE if is_date(row[2]) else None
    if row[1] in ("R", "B", "C") and is_date(row[7]):
        return FANNIE_ACQUISITION
    if FULL_DATE.fullmatch(row[1]) or (is_date(row[1]) and is_date(row[8])):
        return FANNIE_PERFORMANCE
    if YEAR_MONTH.fullmatch(row[1]):
        return FREDDIE_ORIGINATION if YEAR_MONTH.fullmatch(row[3]) else FREDDIE_PERFORMANCE
    return None
