"""The shape of the network."""

from dataclasses import dataclass

from rollcast.errors import InputError


@dataclass
class ModelSettings:
    width: int = 32  # the size of the decoder, which runs once for each loan and month ahead
    encoder_width: int = 32  # the size of each encoder
    members: int = 8  # encoders trained side by side; their mean is decoded
    heads: int = 2  # attention heads
    bins: int = 10  # pieces of each numeric feature's quantile encoding
    history: int = 12  # periods that self-attention reads; 1 hides the loan's past altogether
    macro_window: int = 12  # months that cross-attention reads; 0 leaves the linear term alone
    whole_path: bool = False  # let cross-attention see later macro values too
    # The share of the encoder's units that are switched off in a training step.
    dropout: float = 0.1
    temperature: float | None = None  # divides the logits; None fits it on the validation loans

    def __post_init__(self) -> None:
        for name in ("width", "encoder_width", "members", "heads", "bins", "history"):
            if getattr(self, name) < 1:
                raise InputError(f"model.{name}={getattr(self, name)} must be 1 or more.")
        if self.macro_window < 0:
            raise InputError(f"model.macro_window={self.macro_window} must be 0 or more.")
        if not 0 <= self.dropout < 1:
            raise InputError(f"model.dropout={self.dropout} must be at least 0 and below 1.")
        if self.temperature is not None:
            check_temperature(self.temperature, "model.temperature")


def check_temperature(value: float, setting: str) -> None:
    if not 0 < value < float("inf"):
        raise InputError(f"{setting}={value} must be a number above 0.")
