"""How a run is trained."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

from rollcast.data.loans.repayment import Repayment
from rollcast.data.loans.settings import DataSettings
from rollcast.data.loans.splits import SplitSettings
from rollcast.data.macro.settings import MacroSettings
from rollcast.loss.settings import LossRecords
from rollcast.model.settings import ModelSettings
from rollcast.run.trainer_settings import TrainerSettings
from rollcast.simulator.book import DEFAULT_LOANS


@dataclass
class RunSettings(Repayment):
    """Everything that decides a run, apart from the data itself."""

    data: DataSettings = field(default_factory=DataSettings)
    macro: MacroSettings = field(default_factory=MacroSettings)
    split: SplitSettings = field(default_factory=SplitSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    # Any of cohort, logit and lightgbm; None fits all that are installed.
    challengers: list[str] | None = None
    # The size of the simulated book that is used without data.path.
    simulated_loans: int = DEFAULT_LOANS
    seed: int = 0  # of the first weights and of the sampling
    losses: LossRecords = field(default_factory=LossRecords)


def settings_hash(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, default=str).encode()).hexdigest()[:16]
