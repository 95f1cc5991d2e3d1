"""What to forecast, and how to provide for it."""

from dataclasses import dataclass, field
from typing import Any

from rollcast.errors import InputError, warn_idle

MAX_HORIZON = 1200  # months; the limit on a remaining term too
STANDARDS = ("ifrs9", "cecl")


@dataclass
class ScoreSettings:
    as_of: str | None = None  # None is the book's last month
    horizon: int | None = None  # months; None runs to each loan's end
    curves: bool = False
    lgd: Any = None  # a share from 0 to 1, or the column that holds one
    standard: str = "ifrs9"
    origination_pd: str | None = None  # the column with the 12-month PD at origination
    pd_rise: float = 2.0  # the multiple of that PD at which stage 2 begins
    explain: bool = True
    response: dict[str, Any] = field(default_factory=dict)  # by macro variable: odds a point
    tile: int | None = None  # loan-months computed at once; None sizes it to the device
    intervals: bool = False

    def __post_init__(self) -> None:
        if self.horizon is not None and self.horizon not in range(1, MAX_HORIZON + 1):
            raise InputError(f"horizon={self.horizon}: give 1 to {MAX_HORIZON} whole months.")
        if self.tile is not None and self.tile < 1:
            raise InputError(f"tile={self.tile} counts loan-months, and must be 1 or more.")
        if self.standard not in STANDARDS:
            raise InputError(f"standard={self.standard}: choose {' or '.join(STANDARDS)}.")
        if not self.pd_rise > 1:
            raise InputError(
                f"pd_rise={self.pd_rise} is a multiple of the origination PD, above 1."
            )
        if isinstance(self.lgd, str) and self.lgd.replace(".", "", 1).isdecimal():
            self.lgd = float(self.lgd)
        is_share = (
            isinstance(self.lgd, int | float)
            and not isinstance(self.lgd, bool)
            and 0 <= self.lgd <= 1
        )
        is_column = isinstance(self.lgd, str) and not self.lgd[:1].isdecimal()
        if not (self.lgd is None or is_column or is_share):
            raise InputError(
                f"lgd={self.lgd}: give a share from 0 to 1, such as 0.35, or a column."
            )
        if self.origination_pd is not None and self.lgd is None:
            raise InputError("origination_pd decides stages, which come with losses. Give lgd too.")

    @property
    def loss_columns(self) -> list[str]:
        """The columns that the loss reads, beside the balance and the term."""
        named = [name for name in (self.lgd, self.origination_pd) if isinstance(name, str)]
        return [] if self.lgd is None else [*named, "rate"]

    def warn_of_idle(self) -> None:
        if self.lgd is None:
            warn_idle(self, "standard pd_rise", "without lgd there is no provision")
        elif self.standard == "cecl":
            warn_idle(self, "origination_pd pd_rise", "CECL has no stages")
        elif self.origination_pd is None:
            warn_idle(self, "pd_rise", "there is no origination_pd to rise from")
