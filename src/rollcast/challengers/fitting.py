"""Fitting a challenger by name, and opening a saved one."""

import json
from pathlib import Path

import numpy as np
from safetensors import SafetensorError

from rollcast.challengers import logit
from rollcast.challengers.boosting import Boosted, import_lightgbm
from rollcast.challengers.challenger import FORMAT, INDEX_FILE, ORIGINS_FILE, Challenger, Classifier
from rollcast.challengers.design import Builder, Design, Examples, thin
from rollcast.challengers.origins import OriginHazards
from rollcast.data.loans.panel import Panel
from rollcast.data.macro.series import Macro
from rollcast.errors import InputError
from rollcast.features.inputs import phase_counts, phases
from rollcast.markov.discrete.counts import COHORT_PRIOR, transition_matrix
from rollcast.markov.discrete.maturity import PHASES, maturity_credibility, phase_matrices
from rollcast.states import StateSpace

CHALLENGERS = ("cohort", "logit", "lightgbm")
LEARNERS: dict[str, type[logit.Logit] | type[Boosted]] = {"logit": logit.Logit, "lightgbm": Boosted}
MAX_MOVES = 2_000_000
MIN_OUTCOME_MOVES = 10
MIN_VALIDATION_MOVES = 10


def available_challengers() -> tuple[str, ...]:
    """The challengers that can be fitted and can predict here."""
    try:
        import_lightgbm()
    except InputError:
        return tuple(name for name in CHALLENGERS if name != "lightgbm")
    return CHALLENGERS


def check_challenger(name: str) -> None:
    if name not in CHALLENGERS:
        raise InputError(f"There is no challenger {name!r}. Choose from {', '.join(CHALLENGERS)}.")
    if name == "lightgbm":
        import_lightgbm()


def fit_challenger(
    name: str,
    panel: Panel,
    macro: Macro | None,
    train_rows: np.ndarray,
    validation_rows: np.ndarray,
    seed: int = 0,
    max_moves: int | None = MAX_MOVES,
    maturity_window: int = 3,
) -> Challenger:
    """Fit on `train_rows` and tune on `validation_rows`, both subsets of `panel.moves()`.

    Beyond `max_moves` the commonest moves are sampled and reweighted. None keeps them all.
    """
    check_challenger(name)
    if max_moves is not None and max_moves < 1:
        raise InputError(f"max_moves={max_moves} leaves nothing to fit on. Give 1 or more.")
    space, step = panel.space, panel.calendar.step
    by_phase = phase_counts(panel, train_rows, maturity_window)
    counts = by_phase.sum(0)
    if name == "cohort" or not len(train_rows):
        pooled = transition_matrix(counts, space, COHORT_PRIOR).numpy()
        return Challenger(name, space, step, maturity_window, np.stack([pooled] * PHASES), None, {})
    if name == "logit":
        max_moves = min(max_moves or logit.MAX_MOVES, logit.MAX_MOVES)
    random = np.random.default_rng(seed % 2**63)
    samples = [_sample(panel, rows, max_moves, random) for rows in (train_rows, validation_rows)]
    base = phase_matrices(by_phase, space, maturity_window, step).numpy()
    design = Design.fit(panel, macro, samples[0][0])
    builder = Builder(design, panel, macro, np.concatenate([train_rows, validation_rows]))

    def examples(rows: np.ndarray, weights: np.ndarray, outcomes: np.ndarray) -> Examples:
        phase = phases(panel, rows, maturity_window).numpy()
        offsets = np.log(base[phase, panel.state[rows]][:, outcomes])
        ends = np.searchsorted(outcomes, panel.state[rows + 1])
        return Examples(builder.matrix(rows), offsets, ends, weights)

    classifiers = {}
    for start in range(len(space.transient)):
        outcomes = np.flatnonzero(counts[start].numpy() >= MIN_OUTCOME_MOVES)
        parts = [_moves_from(panel, *sample, start, outcomes) for sample in samples]
        if len(outcomes) > 1 and len(parts[1][0]) >= MIN_VALIDATION_MOVES:
            train, validation = (examples(*part, outcomes) for part in parts)
            learner = LEARNERS[name].fit(train, validation, builder.layout, seed)
            classifiers[start] = Classifier(outcomes.tolist(), learner)
    from_origins = None
    if name == "lightgbm":
        moves = [train_rows, validation_rows]
        from_origins = OriginHazards.fit(builder, moves, base, maturity_window, seed)
    outlasting = maturity_credibility(by_phase, space)
    return Challenger(
        name, space, step, maturity_window, base, design, classifiers, outlasting, from_origins
    )


def load_challenger(folder: Path) -> Challenger:
    """Open what `Challenger.save` wrote. LightGBM is needed only once its challenger predicts."""
    try:
        saved = json.loads((folder / INDEX_FILE).read_text(encoding="utf-8"))
        if saved["format"] != FORMAT:
            raise ValueError(f"its format is {saved['format']}, and this version reads {FORMAT}")
        classifiers = {
            int(start): Classifier(outcomes, LEARNERS[saved["name"]].load(folder / f"from_{start}"))
            for start, outcomes in saved["outcomes"].items()
        }
        from_origins = None
        if rates := saved.get("exit_rates"):
            learner = Boosted.load(folder / ORIGINS_FILE)
            from_origins = OriginHazards(np.array(rates, float), saved["maturity_window"], learner)
        return Challenger(
            saved["name"],
            StateSpace(**saved["space"]),
            saved["step"],
            saved["maturity_window"],
            np.array(saved["base"], float),
            saved["design"] and Design.from_dict(saved["design"]),
            classifiers,
            saved.get("outlasting", 0.0),
            from_origins,
        )
    except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
        raise InputError(
            f"{folder} holds no readable challenger: {error}. Copy the run again, or retrain it."
        ) from None


def _sample(
    panel: Panel, rows: np.ndarray, limit: int | None, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    cells = panel.state[rows].astype(np.int16) * len(panel.space) + panel.state[rows + 1]
    kept, weights = thin(cells, limit, random)
    return rows[kept], weights


def _moves_from(
    panel: Panel, rows: np.ndarray, weights: np.ndarray, start: int, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    chosen = (panel.state[rows] == start) & np.isin(panel.state[rows + 1], outcomes)
    return rows[chosen], weights[chosen]
