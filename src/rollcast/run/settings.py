"""How a run is trained."""

from dataclasses import MISSING, dataclass, field, fields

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
    challengers: list[str] | None = None  # None fits all that are installed
    simulated_loans: int = DEFAULT_LOANS  # the size of the book that stands in for missing data
    seed: int = 0
    losses: LossRecords = field(default_factory=LossRecords)

    @classmethod
    def from_dict(cls, saved: dict) -> "RunSettings":
        values = dict(saved)
        for entry in fields(cls):
            if entry.default_factory is not MISSING:
                values[entry.name] = entry.default_factory(**saved.get(entry.name, {}))
        return cls(**values)
