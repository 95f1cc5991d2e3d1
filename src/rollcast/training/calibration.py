"""Where the logits start, and the last adjustment of their level and spread."""

import math

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from rollcast.data.panel import Panel
from rollcast.markov.counts import COHORT_PRIOR, count_moves, transition_matrix
from rollcast.markov.maturity import enforce_maturity
from rollcast.model.economy import Economy
from rollcast.model.features import Gatherer
from rollcast.model.head import masked_log_softmax
from rollcast.model.outlook import maturity_phases
from rollcast.model.transformer import TransitionTransformer
from rollcast.training.data_module import VALIDATION_BATCH, MoveData, batches
from rollcast.training.module import transition_nll
from rollcast.training.sampling import MoveSampler, Sample

PHASE_PRIOR_MOVES = 5.0
LATE_SHARE = 0.2  # of loans that are expected, before any are seen, to outlast their term
TEMPERATURE_PRIOR = 0.05  # the spread of log τ, which keeps a small book's near 1
LEVEL_PRIOR = 2.0  # pseudo-moves
LEVEL_ROUNDS = 12
LEVEL_MOVES = 400_000


def move_counts(panel: Panel, moves: np.ndarray) -> Tensor:
    start, end = (torch.from_numpy(panel.state[rows]) for rows in (moves, moves + 1))
    return count_moves(start, end, len(panel.space))


def start_at_cohort(model: TransitionTransformer, panel: Panel, moves: np.ndarray) -> None:
    """Set `base` to the log of the smoothed cohort matrix.

    The last months of a term get matrices of their own, smoothed towards the contract: a
    young book has seen no maturity, yet will. No allowed move gets probability 0.
    """
    space, terms, head = model.space, model.features.terms, model.head
    live = len(space.transient)
    remaining = (
        panel.numeric["remaining_term"][moves] if "remaining_term" in terms.columns else None
    )
    phases = np.zeros((0, len(moves)), dtype=bool)
    if remaining is not None:
        phases = torch.stack(maturity_phases(torch.from_numpy(remaining), terms)).numpy()
    cohort = transition_matrix(move_counts(panel, moves[~phases.any(0)]), space, COHORT_PRIOR)[
        :live
    ]

    def logs(matrix: Tensor) -> Tensor:
        return torch.where(head.allowed[:live], matrix.log(), 0).flatten().float()

    head.base.data = logs(cohort)
    for phase, left in zip(range(len(phases)), (terms.step + 1, 1, 0), strict=False):
        window = max(terms.maturity_window, left)
        due = enforce_maturity(cohort.clone(), torch.tensor(left), space, window, terms.step)
        prior = PHASE_PRIOR_MOVES * torch.lerp(due, cohort, LATE_SHARE)
        mass = (move_counts(panel, moves[phases[phase]])[:live] + prior) * head.allowed[:live]
        head.phase.data[:, phase] = logs(mass / mass.sum(-1, keepdim=True)) - head.base.data


class Scored:
    """A sample's logits, kept so that their level and spread can be fitted quickly."""

    @torch.no_grad()
    def __init__(
        self, model: TransitionTransformer, economy: Economy, gatherer: Gatherer, sample: Sample
    ) -> None:
        parts = []
        for batch, weights in batches(gatherer, sample, -(-len(sample.moves) // VALIDATION_BATCH)):
            batch = batch.to(model.device)
            logits = model(batch.history, batch.contract, batch.ahead, economy)[0]
            rows = logits[torch.arange(len(logits), device=model.device), batch.start]
            parts.append((rows, batch.start, batch.end, weights.to(model.device)))
        self.rows, self.start, self.end, self.weights = map(torch.cat, zip(*parts, strict=True))
        self.allowed = model.head.allowed[self.start]
        self.observed = torch.zeros(model.head.shape, dtype=torch.float64, device=model.device)
        self.observed.index_put_((self.start, self.end), self.weights.double(), accumulate=True)

    def fit_level(self, temperature: float) -> tuple[Tensor, float]:
        """Offsets to logits / τ that make each move as frequent as observed, and the NLL then."""
        level = torch.zeros_like(self.observed)
        scaled = masked_log_softmax(self.rows.double(), self.allowed, temperature)
        for _ in range(LEVEL_ROUNDS):
            mass = (scaled + level[self.start]).softmax(-1) * self.weights[:, None]
            predicted = torch.zeros_like(level).index_add_(0, self.start, mass)
            # Proportional fitting, with a few pseudo-moves that agree with the network.
            level += ((self.observed + LEVEL_PRIOR) / (predicted + LEVEL_PRIOR * level.exp())).log()
        nll = (
            transition_nll((scaled + level[self.start]).log_softmax(-1), self.end)
            @ self.weights.double()
        )
        return level, float(nll + LEVEL_PRIOR * (level.exp() - level - 1).sum())

    def fit_temperature(self) -> float:
        """Levels are fitted with it, so that τ measures spread and not the sample's event rate."""

        def objective(log_tau: float) -> float:
            return self.fit_level(math.exp(log_tau))[1] + (log_tau / TEMPERATURE_PRIOR) ** 2 / 2

        best = minimize_scalar(objective, bounds=(-0.4, 0.4), options={"xatol": 2e-3})
        return math.exp(best.x)


def calibrate(model: TransitionTransformer, economy: Economy, data: MoveData) -> None:
    """Fit τ on the validation loans, then the level of each move on all loans before the test.

    A PD is a product of several roll rates, so small errors in their levels multiply.
    """
    gatherer, split = data.gatherer, data.split
    temperature = Scored(model, economy, gatherer, data.validation).fit_temperature()
    sampler = MoveSampler(gatherer.panel, np.union1d(split.train, split.validation), LEVEL_MOVES)
    sample = sampler.draw(np.random.default_rng([data.seed, 3]), data.settings.earlier_origins)
    level, _ = Scored(model, economy, gatherer, sample).fit_level(temperature)
    model.head.base.data += (temperature * level).flatten().float()
    model.head.temperature.fill_(model.settings.temperature or temperature)
