"""Priors that keep the network near the cohort matrix wherever the data say little."""

import torch
from torch import Tensor, nn

from rollcast.model.transformer import TransitionTransformer

HEAD_SPREAD = 0.1  # of the normal prior on the head's weights
SIGN_OFFSET = 0.45  # in standard errors: about the mean of noise that is cut off at zero
STRESS_SHARE = 0.3  # of that offset for the stress units, whose outputs are smaller
# Of the lasso. Left free, attention fits the few cycles that a history holds too closely.
ATTENTION_COST = 3


class Penalty(nn.Module):
    """Added to the mean NLL. Each term is scaled by the counts, so it fades as a book grows."""

    noise_by_move: Tensor

    def __init__(self, counts: Tensor, lasso: float) -> None:
        """`counts` are the [transient, K] training moves."""
        super().__init__()
        self.moves = float(counts.sum())
        changes = self.moves - float(counts.diagonal().sum())
        # √count / moves is about the standard error of a gradient along a useless input.
        self.lasso = lasso * (changes + 1) ** 0.5 / self.moves
        noise = (counts + 1).sqrt().flatten().float() / self.moves
        self.register_buffer("noise_by_move", noise, persistent=False)

    def forward(self, model: TransitionTransformer) -> Tensor:
        head = model.head
        normal = head.own_readout(), head.linear, head.linear_adverse, head.stress, head.common
        weights = torch.cat([block.flatten() for block in normal])
        ridge = weights.square().sum() / (2 * HEAD_SPREAD**2 * self.moves)
        # Noise can only push a signed weight up, which would overstate every stress.
        signed = torch.cat([head.linear_adverse, STRESS_SHARE * head.stress], dim=1)
        offset = (self.noise_by_move @ signed.abs()).sum()
        attention = model.decoder.adverse_values.abs().sum()
        sizes = model.encoder.origin.size().add(attention, alpha=ATTENTION_COST)
        return ridge.add(offset, alpha=SIGN_OFFSET).add(sizes, alpha=self.lasso)
