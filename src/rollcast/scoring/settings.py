"""What to forecast, and how to provide for it."""

from dataclasses import dataclass, field
from typing import Any

from rollcast.errors import InputError
from rollcast.loss.settings import LossSettings

MAX_HORIZON = 1200  # months; the limit on a remaining term too


@dataclass
class ScoreSettings(LossSettings):
    as_of: str | None = None  # None is the book's last month
    horizon: int | None = None  # months; None runs to each loan's end
    curves: bool = False
    explain: bool = True
    intervals: bool = False
    response: dict[str, Any] = field(default_factory=dict)  # by macro variable: odds a point
    tile: int | None = None  # loan-months computed at once; None sizes it to the device

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon is not None and self.horizon not in range(1, MAX_HORIZON + 1):
            raise InputError(f"horizon={self.horizon}: give 1 to {MAX_HORIZON} whole months.")
        if self.tile is not None and self.tile < 1:
            raise InputError(f"tile={self.tile} counts loan-months, and must be 1 or more.")
