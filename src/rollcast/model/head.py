"""Transition logits, and the masked, temperature-scaled softmax that makes them matrices."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rollcast.features.inputs import Widths
from rollcast.features.outlook import HORIZON_SCALES
from rollcast.markov.discrete.maturity import PHASES
from rollcast.model.decoder import STRESS_UNITS, MonthInputs, weights
from rollcast.states import StateSpace, paying_states, payoff_states

COMMON_GAIN = 1.5  # of the weights that a family of moves shares


def masked_log_softmax(logits: Tensor, allowed: Tensor, temperature: Tensor | float) -> Tensor:
    """log softmax(logits / τ + mask), where the mask is -∞ on moves that are not allowed.

    Rows are shifted before they are divided, and in at least float32, so no τ can overflow them.
    """
    wide = logits.to(torch.promote_types(logits.dtype, torch.float32))
    masked = torch.where(allowed, wide, -math.inf)
    shifted = masked - masked.detach().amax(-1, keepdim=True)
    return (shifted / temperature).log_softmax(-1).to(logits.dtype)


def transition_matrices(logits: Tensor, allowed: Tensor, temperature: Tensor | float) -> Tensor:
    """[..., K, K] matrices from the [..., transient, K] logits and the [K, K] mask."""
    padded = F.pad(logits, (0, 0, 0, logits.shape[-1] - logits.shape[-2]))
    return masked_log_softmax(padded, allowed, temperature).exp()


def stress_direction(space: StateSpace) -> Tensor:
    """[transient, K]: 1 for moves that a worse economy makes likelier, -1 for cures and payoffs."""
    states = torch.arange(len(space))
    direction = (states - states[: len(space.transient), None]).sign().float()
    for name in space.absorbing:
        is_default, is_payoff = name == space.default, name in payoff_states(space)
        direction[:, space.index(name)] = int(is_default) - int(is_payoff)
    return direction


def move_families(space: StateSpace) -> Tensor:
    """[transient × K, 4]: falling behind, curing, paying off, and the first against the second."""
    direction = stress_direction(space)
    pays = torch.tensor([name in payoff_states(space) for name in space.names])
    worse, cure = (direction > 0).float(), ((direction < 0) & ~pays).float()
    return torch.stack([worse, cure, pays.expand_as(worse), worse - cure], dim=-1).flatten(0, 1)


def cycle_loadings(space: StateSpace) -> np.ndarray:
    """[FAMILIES, transient, K]: how far a unit of each family's factor moves each log odds.

    A loan that is up to date falls behind. One that is late rolls on, or else cures.
    """
    is_payoff = np.isin(space.names, payoff_states(space))
    direction = stress_direction(space).numpy() * ~is_payoff
    is_paying = np.isin(np.arange(len(direction)), paying_states(space))[:, None]
    behind = is_paying & (direction > 0)
    rolling_on, prepaying = np.where(behind, 0, direction), np.broadcast_to(is_payoff, behind.shape)
    return np.stack([behind, rolling_on, prepaying], dtype=float)


class TransitionHead(nn.Module):
    """logits = state queries · state keys / √d + base + linear terms + signed stress.

    There is one logit for each of the transient × K moves. `base` depends on the phase of the term.
    """

    allowed: Tensor
    direction: Tensor
    families: Tensor
    loadings: Tensor
    temperature: Tensor

    def __init__(self, space: StateSpace, widths: Widths, width: int) -> None:
        super().__init__()
        self.shape = len(space.transient), len(space)
        moves = math.prod(self.shape)
        key_width = max(8, len(space))
        self.queries = weights(self.shape[0] * key_width, width, gain=0.0)
        self.keys = nn.Parameter(math.sqrt(key_width) * torch.eye(len(space), key_width))
        self.register_buffer("families", COMMON_GAIN * move_families(space), persistent=False)
        self.common = weights(self.families.shape[1], width, gain=0.0)
        self.base = nn.Parameter(torch.zeros(moves))
        self.phase = weights(moves, PHASES - 1, gain=0.0)
        unsigned_inputs = len(HORIZON_SCALES) + widths.unsigned + widths.unsigned_drivers
        adverse_inputs = widths.adverse + widths.adverse_drivers
        self.linear = weights(moves, unsigned_inputs, gain=0.0)
        # These two are taken in absolute value, which has no gradient at zero.
        self.linear_adverse = nn.Parameter(torch.full((moves, adverse_inputs), 1e-3))
        self.stress = nn.Parameter(torch.full((moves, STRESS_UNITS), 1e-3))
        self.is_stressed = adverse_inputs > 0
        self.register_buffer("allowed", torch.tensor(space.allowed()), persistent=False)
        self.register_buffer("direction", stress_direction(space).flatten(), persistent=False)
        loadings = torch.tensor(cycle_loadings(space), dtype=torch.float32).flatten(1)
        self.register_buffer("loadings", loadings, persistent=False)
        self.register_buffer("temperature", torch.tensor(1.0))

    def readout(self) -> Tensor:
        """The [moves, width] map of x. A rare move borrows strength from its family's weights."""
        return self.own_readout().addmm(self.families, self.common)

    def own_readout(self) -> Tensor:
        """Each state's query against each state's key, as one map of x."""
        queries = self.queries.unflatten(0, (self.shape[0], -1))
        keys = self.keys.expand(len(queries), -1, -1)
        return keys.bmm(queries).flatten(0, 1) / math.sqrt(self.keys.shape[1])

    def forward(self, x: Tensor, stress: Tensor, month: MonthInputs) -> Tensor:
        """[members, batch, transient, K] logits, from what the decoder gives."""
        unsigned = torch.cat([month.horizon, month.unsigned, month.current], dim=-1)
        shift = F.linear(x, self.readout()) + F.linear(unsigned, self.linear)
        if self.is_stressed:
            adverse = torch.cat([month.adverse, month.adverse_path[:, 0]], dim=-1)
            worse = F.linear(stress, self.stress.abs())
            worse = worse + F.linear(adverse, self.linear_adverse.abs())
            shift = shift + self.direction * worse
        # Log-probabilities near -10 need more digits than half precision has.
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            base = F.linear(month.phase, self.phase, self.base)
            # The cycle's shifts are final log odds, which the temperature must not scale.
            base = base.addmm(month.shifts, self.temperature * self.loadings)
        return (base + shift).unflatten(-1, self.shape)

    def log_probs(self, logits: Tensor, start: Tensor) -> Tensor:
        """The row of each move's starting state, as [..., batch, K]."""
        index = start[:, None, None].expand(*logits.shape[:-2], 1, self.shape[1])
        rows = logits.gather(-2, index).squeeze(-2)
        return masked_log_softmax(rows, self.allowed[start], self.temperature)
