from dataclasses import replace

import numpy as np
import pytest
import torch
from networks import AS_OF, live_rows, plain_matrices, regional, scrambled, shifted, small_book

from rollcast.challengers.fitting import fit_challenger
from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.macro.series import no_macro
from rollcast.data.macro.settings import MacroSettings
from rollcast.forecast.chunks import Plan
from rollcast.forecast.forecaster import Forecaster, life_periods, state_curves
from rollcast.forecast.trajectory import solve_lives
from rollcast.markov.discrete.chain import propagate
from rollcast.markov.discrete.maturity import enforce_maturity
from rollcast.run.settings import RunSettings
from rollcast.states import LOAN_STATES, StateSpace


def plain_curves(network, panel, macro, origins, months):
    matrices = plain_matrices(network, panel, macro, origins, months).double()
    remaining = torch.from_numpy(panel.numeric["remaining_term"][origins])[:, None]
    enforce_maturity(matrices[..., :4, :], remaining - torch.arange(months), panel.space)
    start = torch.eye(7, dtype=torch.float64)[panel.state[origins].astype(int)]
    return propagate(start, matrices / matrices.sum(-1, keepdim=True)).numpy()


@pytest.mark.parametrize(
    "variant", ["default", "whole path", "no attention", "no signs", "no macro", "regions", "zeros"]
)
def test_the_fast_path_equals_the_plain_forward_pass(variant):
    panel, macro = regional(*small_book()) if variant == "regions" else small_book()
    if variant == "zeros":
        panel = replace(panel, space=replace(LOAN_STATES, forbidden=(("dpd60", "matured"),)))
    macro = None if variant == "no macro" else macro
    settings = RunSettings(macro=MacroSettings(signs={})) if variant == "no signs" else None
    window = 0 if variant == "no attention" else 12
    network = scrambled(
        panel, macro, settings, whole_path=variant == "whole path", macro_window=window
    )
    network.head.temperature.fill_(1.3)
    origins = live_rows(panel)
    expected = plain_curves(network, panel, macro or no_macro(AS_OF, AS_OF + 30), origins, 30)
    np.testing.assert_allclose(
        state_curves(network, panel, origins, macro, 30), expected, atol=5e-6
    )


def only_path(trajectory):
    """[periods, K, loans] curves and [live, K, loans] flows."""
    return trajectory.curves[:, :, 0].transpose(0, 1), trajectory.flows[:, :, 0]


def whole_lives(extra=0):
    (panel, macro), network = small_book(), scrambled()
    origins = live_rows(panel)
    remaining = panel.numeric["remaining_term"][origins]
    ends = life_periods(network, remaining) + extra
    forecaster = Forecaster(network, panel, [macro], AS_OF, ends.max())
    (chunk,) = forecaster.map(lambda chunk: chunk, Plan(origins, ends, np.ones(len(origins), bool)))
    return chunk, only_path(forecaster.trajectory(chunk)), remaining[chunk.members].astype(int)


@pytest.mark.parametrize("tile", [7, 500, 10**6])
def test_paths_and_regions_share_tiles_of_any_size(tile):
    """Each loan along each path is as if it were projected alone."""
    panel, macro = regional(*small_book())
    network, origins = scrambled(panel, macro), live_rows(panel)[:14]
    paths = [macro, shifted(macro, AS_OF + 2, unemployment=3, hpi=-20, mortgage_rate=-2)]
    plan = Plan(origins, np.resize([24, 12, 36, 18], 14), np.resize([True] * 3 + [False], 14))
    together = Forecaster(network, panel, paths, AS_OF, 36, tile=tile)
    alone = [Forecaster(network, panel, [path], AS_OF, 36) for path in paths]
    for chunk in together.map(lambda chunk: chunk, plan):
        curves = together.trajectory(chunk).curves
        for place, loan in enumerate(chunk.members):
            for path, single in enumerate(alone):
                own = Plan(*(field[[loan]] for field in plan))
                ((expected, _),) = single.map(single.trajectory, own)
                found = curves[:, : plan.ends[loan] + 1, path, place]
                torch.testing.assert_close(found, expected[:, :, 0, 0], rtol=1e-5, atol=1e-12)


@pytest.fixture(scope="module")
def lives():
    return whole_lives()


def test_curves_never_fall_and_lose_no_mass(lives):
    _, (curves, _), _ = lives
    assert (curves[:, 4:].diff(dim=0) >= 0).all()
    assert (curves >= 0).all()
    assert (curves.sum(1) - 1).abs().max() < 1e-12
    assert (curves[-1, :4] == 0).all()


def test_the_solve_agrees_with_the_month_by_month_product():
    chunk, (curves, flows), _ = whole_lives(extra=360)  # until nothing is left to absorb
    solved, own = solve_lives(flows), (torch.arange(len(chunk.state)), chunk.state.long())
    torch.testing.assert_close(solved.probabilities[own], curves[-1, 4:].T, rtol=0, atol=1e-12)
    torch.testing.assert_close(
        solved.fundamental[own], curves[:, :4].sum(0).T, rtol=1e-12, atol=1e-12
    )


def test_absorbing_the_last_arrears_at_once_is_as_good_as_running_on(lives):
    (_, (short, _), _), (_, (long, _), _) = lives, whole_lives(extra=360)
    torch.testing.assert_close(short[-1], long[-1], rtol=0, atol=2e-5)


def test_loans_mature_at_their_term_and_not_before(lives):
    _, (curves, _), remaining = lives
    for loan, term in enumerate(remaining):
        assert (curves[term:, 0, loan] == 0).all()
        assert (curves[: max(term - 2, 0), 6, loan] == 0).all()
        assert curves[term, 6, loan] > 0


def test_a_payoff_by_any_name_matures_at_the_term():
    ends = ("paid_off", "refinanced", "matured")
    space, row = StateSpace(("good", *ends), ends), torch.tensor([[0.7, 0.1, 0.15, 0.05]])
    rows = enforce_maturity(row.repeat(2, 1, 1), torch.tensor([9, 2]), space)
    np.testing.assert_allclose(rows[:, 0], [[0.7, 0.15, 0.15, 0], [0.7, 0, 0, 0.3]], atol=1e-7)


def test_maturity_moves_mass_and_leaves_arrears_alone():
    row = torch.tensor([[0.8, 0.1, 0.0, 0.0, 0.02, 0.07, 0.01]], dtype=torch.float64)
    rows = enforce_maturity(row.repeat(4, 1, 1), torch.tensor([4, 3, 1, np.nan]), LOAN_STATES)
    expected = [
        [0.8, 0.1, 0, 0, 0.02, 0.08, 0],
        [0.8, 0.1, 0, 0, 0.02, 0, 0.08],
        [0, 0.1, 0, 0, 0.02, 0, 0.88],
        row[0],
    ]
    np.testing.assert_allclose(rows[:, 0], expected, atol=1e-15)


@pytest.mark.parametrize("seed", range(6))
def test_any_mask_holds_through_the_whole_projection(seed):
    """Forbidden moves have no flow, absorbing states keep what they get, and no mass is lost."""
    random, (panel, macro) = np.random.default_rng(seed), small_book()
    zeros = (random.random((7, 7)) < 0.4) & ~np.eye(7, dtype=bool)
    zeros[4:], zeros[:, 4], zeros[seed % 4, 5 + seed % 2] = False, False, True
    names = LOAN_STATES.names
    space = replace(LOAN_STATES, forbidden=[(names[i], names[j]) for i, j in np.argwhere(zeros)])
    moves = panel.moves()
    ruled_out = moves[zeros[panel.state[moves], panel.state[moves + 1]]] + 1
    state = panel.state.copy()
    state[ruled_out] = UNKNOWN
    panel = replace(panel, space=space, state=state)
    network, origins = scrambled(panel, macro), np.intersect1d(live_rows(panel), panel.moves())
    challenger = fit_challenger("cohort", panel, macro, panel.moves(), panel.moves())
    panel.state[origins] = random.integers(4, size=len(origins))
    terms = panel.numeric["remaining_term"].copy()
    terms[origins] = random.choice([np.nan, -2, 1, 2, 3, 4, 9, 200], len(origins))
    panel = replace(panel, numeric=panel.numeric | {"remaining_term": terms})

    forecaster = Forecaster(network, panel, [macro], AS_OF, 24)
    ((curves, flows),) = map(
        only_path, forecaster.map(forecaster.trajectory, Plan.fixed(origins, 24))
    )
    assert (flows[torch.from_numpy(zeros[:4])] == 0).all()
    torch.testing.assert_close(curves[-1, 4:], flows[:, 4:].sum(0), rtol=0, atol=1e-12)
    rival = challenger.curves(panel, macro, origins, 24)
    for found in curves.permute(2, 0, 1).numpy(), rival:
        assert (found >= 0).all()
        assert (np.diff(found[..., 4:], axis=1) >= 0).all()
        np.testing.assert_allclose(found.sum(-1), 1, atol=1e-12)
    assert (rival[:, 1][zeros[panel.state[origins]]] == 0).all()


def test_a_forbidden_way_of_repaying_gives_its_mass_to_another_or_to_staying():
    rows = torch.tensor([[0.1, 0.0, 0.0, 0.6, 0.2, 0.0, 0.1]], dtype=torch.float64).repeat(2, 4, 1)
    space = replace(LOAN_STATES, forbidden=(("dpd90", "prepaid"), ("dpd60", "matured")))
    rows[:, 2] = torch.tensor([0.1, 0.0, 0.6, 0.0, 0.2, 0.1, 0.0])
    far, due = enforce_maturity(rows, torch.tensor([50, 1]), space)
    np.testing.assert_allclose(far[3], [0.1, 0, 0, 0.7, 0.2, 0, 0], atol=1e-7)
    np.testing.assert_allclose(due[2], [0, 0, 0.6, 0, 0.2, 0.2, 0], atol=1e-7)


def test_paths_give_the_very_same_curves_for_as_long_as_they_agree():
    (panel, macro), network = small_book(), scrambled()
    paths = [macro, macro, shifted(macro, AS_OF + 20, unemployment=3)]
    forecaster = Forecaster(network, panel, paths, AS_OF, 30, tile=1000)
    for curves, _ in forecaster.map(forecaster.trajectory, Plan.fixed(live_rows(panel), 30)):
        assert curves[:, :, 0].equal(curves[:, :, 1])
        assert curves[:, :22, 0].equal(curves[:, :22, 2])
        assert not curves[:, 22, 0].equal(curves[:, 22, 2])
