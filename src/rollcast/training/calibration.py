"""The logits' starting values, and their calibration after training: temperature and intercepts."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from rollcast.data.macro.exceptional import is_exceptional
from rollcast.data.macro.series import Macro
from rollcast.devices import put
from rollcast.features.economy import Economy
from rollcast.features.inputs import BatchBuilder
from rollcast.forecast.residuals import Residuals
from rollcast.markov.discrete.maturity import phase_matrices
from rollcast.model.head import masked_log_softmax
from rollcast.model.transformer import TransitionTransformer
from rollcast.training.cycle import with_book_evidence, with_exceptional_effects
from rollcast.training.data_module import VALIDATION_BATCH, MoveData, batches
from rollcast.training.module import transition_nll
from rollcast.training.sampling import MoveSample, MoveSampler

TEMPERATURE_PRIOR = 0.05  # the standard deviation of log τ, which keeps a small book's τ near 1
LEVEL_PRIOR = 2.0  # pseudo-moves
LEVEL_ROUNDS = 12
LEVEL_MOVES = 400_000
NEWTON_ROUNDS = 3  # a residual is one Newton step, which is too short where a month is far off


def start_at_cohort(model: TransitionTransformer, counts: Tensor) -> None:
    """Set `base` to the log of the smoothed cohort matrix, apart for a term's last months."""
    terms, head, live = model.features.terms, model.head, len(model.space.transient)
    matrices = phase_matrices(counts, model.space, terms.maturity_window, terms.step)
    logs = torch.where(head.allowed, matrices.log(), 0)[:, :live].flatten(1).float()
    head.base.data = logs[0].clone()
    head.phase.data = (logs[1:] - logs[0]).T.contiguous()


class FrozenLogits:
    """A sample's logits, kept so that their level and spread can be fitted quickly."""

    @torch.no_grad()
    def __init__(
        self,
        model: TransitionTransformer,
        economy: Economy,
        batch_builder: BatchBuilder,
        sample: MoveSample,
    ) -> None:
        parts = []
        count = math.ceil(len(sample.moves) / VALIDATION_BATCH)
        for batch, weights in batches(model, economy, batch_builder, sample, count):
            unshifted = batch.month._replace(shifts=torch.zeros_like(batch.month.shifts))
            logits = model(batch.history, unshifted)[0]
            rows = logits[torch.arange(len(logits), device=model.device), batch.start]
            parts.append((rows, batch.start, batch.end, batch.time, weights))
        columns = map(torch.cat, zip(*parts, strict=True))
        self.rows, self.start, self.end, self.time, self.weights = columns
        self.loadings = model.head.loadings.unflatten(1, model.head.shape)
        self.shift_by(economy.shifts)
        self.allowed = model.head.allowed[self.start]
        self.observed = torch.zeros(model.head.shape, dtype=torch.float64, device=model.device)
        self.observed.index_put_((self.start, self.end), self.weights.double(), accumulate=True)

    def shift_by(self, shifts: Tensor) -> None:
        """Take these [time, FAMILIES] shifts of a Cycle, in place of those so far."""
        self.shifts = torch.einsum("mf,fmk->mk", shifts[self.time], self.loadings[:, self.start])

    def log_probs(self, temperature: float) -> Tensor:
        logits = self.rows.double() + temperature * self.shifts
        return masked_log_softmax(logits, self.allowed, temperature)

    def fit_level(self, temperature: float) -> tuple[Tensor, float]:
        """Offsets to logits / τ that make each move as frequent as observed, and the NLL then."""
        level = torch.zeros_like(self.observed)
        scaled = self.log_probs(temperature)
        for _ in range(LEVEL_ROUNDS):
            mass = (scaled + level[self.start]).softmax(-1) * self.weights[:, None]
            predicted = torch.zeros_like(level).index_add_(0, self.start, mass)
            # Proportional fitting, with a few pseudo-moves that agree with the network.
            level += ((self.observed + LEVEL_PRIOR) / (predicted + LEVEL_PRIOR * level.exp())).log()
        log_probs = (scaled + level[self.start]).log_softmax(-1)
        nll = transition_nll(log_probs, self.end) @ self.weights.double()
        return level, float(nll + LEVEL_PRIOR * (level.exp() - level - 1).sum())

    def fit_temperature(self) -> float:
        """Levels are fitted with it, so that τ measures spread and not the sample's event rate."""

        def objective(log_tau: float) -> float:
            return self.fit_level(math.exp(log_tau))[1] + (log_tau / TEMPERATURE_PRIOR) ** 2 / 2

        best = minimize_scalar(objective, bounds=(-0.4, 0.4), options={"xatol": 2e-3})
        return math.exp(best.x)


def calibrate(model: TransitionTransformer, macro: Macro, data: MoveData) -> Residuals:
    """Fit τ on the validation loans, then the levels and the cycle on all loans before the test.

    A PD is a product of several roll rates, so small errors in their levels multiply. What the
    levels and the economy leave unexplained in each month is returned.
    """
    batch_builder, split, cycle = data.batch_builder, data.split, model.features.cycle
    economy, panel = model.economy(macro), batch_builder.panel

    def frozen_logits(sample: MoveSample) -> FrozenLogits:
        weights = sample.weights * ~is_exceptional(panel.month[sample.moves], cycle.exceptional)
        return FrozenLogits(model, economy, batch_builder, sample._replace(weights=weights))

    temperature = frozen_logits(data.validation).fit_temperature()
    before_test = np.union1d(split.train, split.validation)
    sampler = MoveSampler(panel, before_test, LEVEL_MOVES, data.settings.half_life)
    sample = sampler.draw(np.random.default_rng([data.seed, 3]), data.settings.earlier_origins)
    frozen, moves = frozen_logits(sample), sample.moves
    weights = 1 / sampler.chance[np.searchsorted(sampler.moves, moves)].astype(float)
    month, start, end = panel.month[moves], panel.state[moves], panel.state[moves + 1]
    months = np.unique(month)
    is_left_out = is_exceptional(months, cycle.exceptional)

    def refit(shifts: np.ndarray) -> tuple[Tensor, Residuals]:
        frozen.shift_by(put(shifts, model.device).float())
        level, _ = frozen.fit_level(temperature)
        probs = (frozen.log_probs(temperature) + level[frozen.start]).softmax(-1).cpu().numpy()
        return level, Residuals.measure(model.space, month, start, end, probs, weights)

    level, residuals = refit(cycle.shifts(macro))
    if cycle.terms:
        by_move = cycle.term_values(macro).reshape(-1, len(cycle.terms))[frozen.time.cpu().numpy()]
        terms = _monthly_means(by_move, month, weights)  # over the book's regions
        for _ in range(NEWTON_ROUNDS):
            cycle = with_book_evidence(
                cycle, model.features, residuals.ignoring(is_left_out), terms
            )
            level, residuals = refit(cycle.shifts(macro))
    if is_left_out.any():
        cycle = with_exceptional_effects(cycle, residuals)
        for _ in range(NEWTON_ROUNDS - 1):
            _, remainder = refit(cycle.shifts(macro) + cycle.measured_shifts(macro))
            cycle = with_exceptional_effects(cycle, remainder)
    model.features = replace(model.features, cycle=cycle)
    model.head.base.data += (temperature * level).flatten().float()
    model.head.temperature.fill_(model.settings.temperature or temperature)
    return residuals.ignoring(is_left_out)


def _monthly_means(values: np.ndarray, month: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[months, columns], from [moves, columns] values."""
    _, place = np.unique(month, return_inverse=True)
    sums = np.column_stack([np.bincount(place, weights * column) for column in values.T])
    return sums / np.bincount(place, weights)[:, None]
