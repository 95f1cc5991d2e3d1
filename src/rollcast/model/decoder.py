"""From the origin's encoding to a later month, with cross-attention over the macro path."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rollcast.features.inputs import Widths
from rollcast.features.outlook import HORIZON_SCALES
from rollcast.model.settings import ModelSettings

KEY_WIDTH = 8
STRESS_UNITS = 12


class MonthInputs(NamedTuple):
    """The standardised inputs of the month in which a move starts.

    An adverse input is one of which more can only be worse. The others are unsigned.
    """

    horizon: Tensor  # [batch, HORIZON_SCALES]
    unsigned: Tensor  # [batch, covariates], like the next two: see FutureCovariates
    adverse: Tensor
    phase: Tensor
    unsigned_path: Tensor  # [batch, lags, drivers], like the next: see Economy
    adverse_path: Tensor
    current: Tensor  # [batch, unsigned drivers]
    shifts: Tensor  # [batch, FAMILIES]: log odds that all loans share, as in Cycle


def weights(outputs: int, inputs: int, gain: float = 1.0) -> nn.Parameter:
    """A [outputs, inputs] matrix. Unlike nn.Linear, it may have no inputs."""
    bound = gain / math.sqrt(max(inputs, 1))
    return nn.Parameter(torch.empty(outputs, inputs).uniform_(-bound, bound))


class MacroAttention(nn.Module):
    """Each head picks the lags that matter to this loan, and reads all drivers at them.

    Keys hold the lag and the unsigned drivers. Adverse drivers are values only: if they moved the
    weights, a worse month could draw less attention, and so lower the PD.
    """

    def __init__(self, widths: Widths, settings: ModelSettings) -> None:
        super().__init__()
        self.heads = settings.heads
        self.query = nn.Linear(settings.width, self.heads * KEY_WIDTH)
        self.key = weights(KEY_WIDTH, widths.unsigned_drivers, gain=0.1)
        # Smooth in the lag, so that early training picks spans rather than single months.
        angles = torch.outer(torch.linspace(0, math.pi, widths.lags), torch.arange(KEY_WIDTH) / 2)
        self.lag = nn.Parameter(2 * angles.cos())

    def keys(self, unsigned_path: Tensor) -> Tensor:
        return (self.lag + F.linear(unsigned_path, self.key)) / math.sqrt(KEY_WIDTH)

    def forward(self, x: Tensor, unsigned_path: Tensor) -> Tensor:
        """Weights over the lags, as [batch, members × heads, lags]."""
        queries = self.query(x).transpose(0, 1).reshape(len(unsigned_path), -1, KEY_WIDTH)
        return (self.keys(unsigned_path) @ queries.mT).softmax(1).mT


class Decoder(nn.Module):
    """From the encoding z to x, both [members, batch, width], and to the stress units.

    Those are [members, batch, STRESS_UNITS]. Adverse inputs reach them by weights taken in absolute
    value, and reach nothing else, so a worse economy can never lower one.
    """

    curvature: Tensor

    def __init__(self, widths: Widths, settings: ModelSettings) -> None:
        super().__init__()
        width, heads = settings.width, settings.heads
        drivers = widths.unsigned_drivers + widths.adverse_drivers
        # At first, some units of z keep their value at every horizon, and the others fade, each at
        # one of HORIZON_SCALES, as the effect of past arrears does.
        scale = torch.arange(width) % (2 * len(HORIZON_SCALES) - 2)
        fading = (scale[:, None] == torch.arange(len(HORIZON_SCALES))).float()
        self.fade = nn.Linear(len(HORIZON_SCALES), width)
        self.fade.weight.data, self.fade.bias.data = fading, 1 - fading.sum(1)
        self.horizon = weights(width, len(HORIZON_SCALES), gain=0.3)
        self.contract = weights(width, widths.unsigned, gain=0.5)
        attends = drivers > 0 and settings.macro_window > 0
        self.attention = MacroAttention(widths, settings) if attends else None
        self.unsigned_values = weights(width, heads * widths.unsigned_drivers, gain=0.1)
        self.hidden = nn.Linear(width, width)
        self.back = nn.Linear(width, width)
        self.sensitivity = nn.Linear(width, STRESS_UNITS)
        self.adverse_values = weights(STRESS_UNITS, heads * widths.adverse_drivers, gain=0.5)
        self.adverse_contract = weights(STRESS_UNITS, widths.adverse, gain=0.5)
        # Convex and concave units, so that a response can both take off and level out.
        curvature = torch.where(torch.arange(STRESS_UNITS) % 3 == 2, -1.0, 1.0)
        self.register_buffer("curvature", curvature, persistent=False)

    def embed(self, z: Tensor, month: MonthInputs) -> Tensor:
        x = z * self.fade(month.horizon)
        return x + (F.linear(month.horizon, self.horizon) + F.linear(month.unsigned, self.contract))

    def forward(self, z: Tensor, month: MonthInputs) -> tuple[Tensor, Tensor]:
        x = self.embed(z, month)
        pressure = F.linear(month.adverse, self.adverse_contract.abs())
        if self.attention is not None:
            attention = self.attention(x, month.unsigned_path)
            unsigned, adverse = (  # each [members, batch, heads × drivers]
                (attention @ path).unflatten(1, (len(z), -1)).flatten(2).transpose(0, 1)
                for path in (month.unsigned_path, month.adverse_path)
            )
            x = x + F.linear(unsigned, self.unsigned_values)
            pressure = pressure + F.linear(adverse, self.adverse_values.abs())
        x = x + self.back(F.relu(self.hidden(x)))
        return x, self.curvature * F.relu(self.curvature * (self.sensitivity(x) + pressure))
