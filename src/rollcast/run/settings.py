"""How a run is trained."""

from dataclasses import MISSING, dataclass, field, fields

from rollcast.data.loans.settings import DataSettings
from rollcast.data.loans.splits import SplitSettings
from rollcast.data.macro.settings import MacroSettings
from rollcast.errors import InputError
from rollcast.model.settings import ModelSettings
from rollcast.simulator.book import DEFAULT_LOANS


@dataclass
class TrainerSettings:
    max_epochs: int | None = None  # None sizes it to the book
    patience: int = 8  # epochs without a better validation NLL
    batch_size: int | None = None  # None sizes it to the book
    learning_rate: float = 0.005
    weight_decay: float = 0.02
    lasso: float = 0.06  # how firmly inputs that tell little are switched off
    earlier_origins: float = 0.5  # the most of the moves that are seen from before their start
    accelerator: str = "auto"  # auto, cpu or cuda
    devices: int = 1  # processes on each machine
    nodes: int = 1
    precision: str = "32-true"  # or bf16-mixed or 16-mixed, for the network only
    progress: bool = True

    def __post_init__(self) -> None:
        least = {"max_epochs": 0, "patience": 1, "batch_size": 1, "devices": 1, "nodes": 1}
        for name, bound in (least | {"weight_decay": 0, "lasso": 0}).items():
            value = getattr(self, name)
            if value is not None and not value >= bound:
                raise InputError(f"trainer.{name}={value} must be {bound} or more.")
        if not 0 < self.learning_rate <= 1:
            raise InputError(f"trainer.learning_rate={self.learning_rate} must lie in (0, 1].")
        if not 0 <= self.earlier_origins < 1:
            raise InputError(f"trainer.earlier_origins={self.earlier_origins} must lie in [0, 1).")
        if self.precision not in ("32-true", "bf16-mixed", "16-mixed"):
            raise InputError(
                f"trainer.precision={self.precision}: use 32-true, bf16-mixed or 16-mixed."
            )


@dataclass
class RunSettings:
    """Everything that decides a run, apart from the data itself."""

    data: DataSettings = field(default_factory=DataSettings)
    macro: MacroSettings = field(default_factory=MacroSettings)
    split: SplitSettings = field(default_factory=SplitSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    challengers: list[str] | None = None  # None fits all that are installed
    simulated_loans: int = DEFAULT_LOANS  # the size of the book that stands in for missing data
    seed: int = 0

    @classmethod
    def from_dict(cls, saved: dict) -> "RunSettings":
        values = dict(saved)
        for entry in fields(cls):
            if entry.default_factory is not MISSING:
                values[entry.name] = entry.default_factory(**saved[entry.name])
        return cls(**values)
