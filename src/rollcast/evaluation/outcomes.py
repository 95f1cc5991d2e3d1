"""What a backtest's cohort might have done, under the shocks that hit all loans at once."""

import numpy as np
import torch

from rollcast.data.loans.panel import Panel
from rollcast.data.macro.series import Macro
from rollcast.devices import put
from rollcast.evaluation.backtest import Cohort, exits
from rollcast.forecast.chunks import Chunk, Plan
from rollcast.forecast.draws import DrawnForecaster, scaled_to, split_draws, stratified_sample
from rollcast.forecast.factors import OddsPosterior
from rollcast.forecast.forecaster import Forecaster
from rollcast.model.transformer import TransitionTransformer

LOANS = 40


def with_outcomes(
    cohort: Cohort,
    model: TransitionTransformer,
    uncertainty: OddsPosterior,
    panel: Panel,
    path: Macro | None,
) -> Cohort:
    periods = cohort.curves.shape[1] - 1
    picked, weights = stratified_sample(panel.state[cohort.rows], cohort.curves[:, -1, 0], LOANS)
    plain = Forecaster(model, panel, [path], cohort.origin, periods)
    forecaster = DrawnForecaster(plain, uncertainty)

    def summed(chunk: Chunk) -> np.ndarray:
        own = put(weights[chunk.members] / weights.sum(), model.device)
        return torch.cat([tile.states @ own for tile in forecaster.tiles(chunk)], 1).cpu().numpy()

    entering = np.sum([*forecaster.map(summed, Plan.fixed(cohort.rows[picked], periods))], axis=0)
    shares = entering[exits(panel.space)].cumsum(1).swapaxes(0, 1)
    return cohort._replace(outcomes=split_draws(scaled_to(cohort.curves.mean(0), shares))[1])
