"""One-month probabilities of observed moves."""

import numpy as np
import torch

from rollcast.data.loans.panel import Panel
from rollcast.data.macro.series import Macro, no_macro
from rollcast.features.inputs import BatchBuilder
from rollcast.model.transformer import TransitionTransformer

BATCH = 8192


class MovePredictor:
    """Log-probabilities of where moves arrive, each seen from the month in which it starts."""

    def __init__(self, model: TransitionTransformer, panel: Panel, macro: Macro | None) -> None:
        macro = macro or no_macro(int(panel.month.min()), int(panel.month.max()))
        self.model = model
        self.economy = model.economy(macro)
        self.batch_builder = BatchBuilder(
            model.features, model.settings.history, panel, macro, model.device
        )

    @torch.no_grad()
    def __call__(self, moves: np.ndarray) -> np.ndarray:
        """[moves, K] in float64."""
        result = np.empty((len(moves), len(self.model.space)))
        for first in range(0, len(moves), BATCH):
            part = moves[first : first + BATCH]
            seen = self.model.moves(self.batch_builder.batch(part, part), self.economy)
            log_probs = self.model.log_probs(seen)[0].double().log_softmax(-1)
            result[first : first + BATCH] = log_probs.cpu().numpy()
        return result
