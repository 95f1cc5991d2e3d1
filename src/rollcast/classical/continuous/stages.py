"""The stages of a fit. Each takes the result so far, and adds its own chain and figures."""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from rollcast.classical.continuous.chain import Chain, allowed_rates
from rollcast.classical.continuous.observations import Observations
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.classical.continuous.targets import residual_table
from rollcast.data.tables import listing
from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.markov.continuous.entropy import Targets, match_targets
from rollcast.markov.continuous.generators import from_moves
from rollcast.markov.continuous.gibbs import sample_posterior
from rollcast.markov.continuous.information import uncertainty
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.mle import maximise_likelihood
from rollcast.markov.continuous.models import Homogeneous, Regimes
from rollcast.states import StateSpace

WORST_R_HAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 100
MOST_PATHS = 2_000_000
POOR_REPAIR = 0.01  # in any one probability


def add_repair(fit: GeneratorFit, space: StateSpace, name: str, source: str) -> None:
    assert fit.embedding
    if name not in fit.embedding.repairs:
        raise InputError(
            f"method={name} repairs the logarithm of {source}, but "
            f"{fit.embedding.causes[-1]}. Use method=best_fit, or method=mle with counts."
        )
    generator, error, largest = fit.embedding.repairs[name]
    fit.stages[name] = Chain(space, Homogeneous(), generator[None], np.ones(1))
    fit.details[name] = {"error": error, "largest_error": largest}
    if largest > POOR_REPAIR:
        causes = "; ".join(fit.embedding.causes)
        message = f"The generator misses a probability of {source} by {largest:.3g}: {causes}."
        warn("poor_embedding", message, "Check the fitted matrix against it before use.")


def add_mle(fit: GeneratorFit, sample: Observations, data: Intervals, max_iterations: int) -> None:
    found = maximise_likelihood(data, sample.model, max_iterations)
    errors = uncertainty(found.components, data, sample.model)
    average = np.average(data.weights, axis=0, weights=data.count * data.gap)
    fit.stages["mle"] = Chain(sample.space, sample.model, found.components, average, errors)
    unidentified = _name_rates(fit.chain, errors.unidentified)
    fit.details["mle"] = {
        "converged": found.converged,
        "iterations": found.iterations,
        "parameters": len(sample.model.terms) * int(data.allowed.sum()),
        "standard_errors": errors.method,
        "not_identified": unidentified,
    }
    if not found.converged:
        warn(
            "fit_not_converged",
            f"Maximum likelihood did not converge in {found.iterations} iterations, so its rates "
            "are not the best fit.",
            "Raise max_iterations, or allow fewer moves or covariates.",
        )
    if unidentified:
        warn(
            "unidentified_rates",
            f"These rates are not identified by {sample.source}: {listing(unidentified)}. Other "
            "values fit as well, so do not rely on them, or on PDs that pass through them.",
            "Merge thin states, forbid the moves with allowed=FILE, or give them a prior "
            "(method=bayes).",
        )


def add_bayes(
    fit: GeneratorFit, data: Intervals, settings: GeneratorSettings, progress: bool
) -> None:
    if (data.count != data.count.round()).any():
        raise InputError("Gibbs sampling draws a path for each loan. Give whole counts.")
    if (moves := data.count @ (data.start != data.end)) > MOST_PATHS and data.exact != "all":
        raise InputError(
            f"Each Gibbs draw would simulate a path for all {moves:,.0f} moves, and the limit is "
            f"{MOST_PATHS:,}. A prior adds little to so many: use method=mle or method=entropy."
        )
    sampler, hidden = settings.sampler, None if progress else True  # None: shown on a terminal
    with tqdm(total=sampler.sweeps, desc="Gibbs sampling", unit=" draws", disable=hidden) as bar:
        draws = sample_posterior(data, fit.chain.components, settings.prior, sampler, bar.update)
    mean = from_moves(draws.mean((0, 1)), data.allowed)
    fit.stages["bayes"] = replace(fit.chain, components=mean, uncertainty=None, draws=draws)
    table = fit.chain.coefficients()
    r_hat, ess = table["r_hat"].max(), table["ess"].min()
    mixed = bool(r_hat <= WORST_R_HAT and ess >= FEWEST_EFFECTIVE_DRAWS)
    fit.details["bayes"] = {
        "converged": mixed,
        "draws": sampler.chains * sampler.draws,
        "largest_r_hat": r_hat,
        "smallest_ess": ess,
    }
    if not mixed:
        worst = table.loc[table["ess"].idxmin()]
        warn(
            "chains_not_mixed",
            f"The Gibbs chains have not mixed: R-hat reaches {r_hat:.3f}, and {worst['from']} → "
            f"{worst['to']} has {ess:.0f} effective draws.",
            "Raise sampler.draws.",
        )


def add_entropy(fit: GeneratorFit, targets: Targets, settings: GeneratorSettings) -> None:
    prior = fit.chain
    result = match_targets(prior.components, targets, settings.entropy.smoothness)
    components, draws = result.components, prior.draws
    if draws is not None:
        # Every draw gets the factors that the mean got, so intervals keep their relative width.
        allowed = allowed_rates(prior.space)
        draws = draws * (components[:, allowed] / prior.components[:, allowed])
    fit.stages["entropy"] = replace(prior, components=components, uncertainty=None, draws=draws)
    fit.residuals = residual_table(prior, targets, result)
    fit.details["entropy"] = {
        "converged": result.converged,
        "targets": len(targets.value),
        "divergence": result.divergence,
        "rms_before": np.sqrt(np.mean((result.before - targets.value) ** 2)),
        "rms_after": np.sqrt(np.mean((result.after - targets.value) ** 2)),
    }
    if not result.converged:
        remedy = "Check its residuals, or lower entropy.trust."
        warn("fit_not_converged", "The entropy step did not converge.", remedy)


def _name_rates(chain: Chain, flags: np.ndarray) -> list[str]:
    names = chain.space.names
    moves = [f"{names[i]} → {names[j]}" for i, j in np.argwhere(allowed_rates(chain.space))]
    if isinstance(chain.model, Regimes):
        return [f"{moves[move]} in {chain.model.terms[v]}" for v, move in np.argwhere(flags)]
    return [moves[move] for move in np.flatnonzero(flags.any(0))]
