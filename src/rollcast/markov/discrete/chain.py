"""Products and absorption of batched transition matrices, laid out [..., from, to]."""

from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from rollcast.errors import InputError
from rollcast.states import StateSpace

ABSORBING_REMEDY = "Give these states a way out, or declare them absorbing."


class CanonicalForm(NamedTuple):
    """Q and R of the canonical form [[Q, R], [0, I]]."""

    transient: Tensor
    absorbing: Tensor


class Absorption(NamedTuple):
    """N = (I - Q)⁻¹, B = N R and the expected steps to absorption N 1, by transient state."""

    fundamental: Tensor
    probabilities: Tensor
    steps: Tensor


def canonical_form(matrix: Tensor, space: StateSpace) -> CanonicalForm:
    """Split transition matrices into the blocks Q and R, whatever the order of the states.

    Args:
        matrix: Transition matrices, as [..., from, to].
        space: Their states, in order.

    Returns:
        Q as `transient`, for transitions among live states, and R as `absorbing`, for exits.

    Example:
        >>> matrix = torch.tensor([[0.5, 0.5], [0.0, 1.0]])
        >>> space = rollcast.StateSpace(("good", "default"), absorbing=("default",))
        >>> rollcast.canonical_form(matrix, space).absorbing.tolist()
        [[0.5]]
    """
    order = [space.index(name) for name in space.canonical().names]
    live = len(space.transient)
    rows = matrix[..., order[:live], :]
    return CanonicalForm(rows[..., order[:live]], rows[..., order[live:]])


def n_step(matrix: Tensor, steps: int) -> Tensor:
    """The transition matrices over several steps, Pⁿ.

    Args:
        matrix: Transition matrices, as [..., from, to].
        steps: The number of steps, 0 or more.

    Returns:
        Matrices of the same shape.

    Example:
        >>> matrix = torch.tensor([[0.5, 0.5], [0.0, 1.0]])
        >>> rollcast.n_step(matrix, 2)[0].tolist()
        [0.25, 0.75]
    """
    if steps < 0:
        raise InputError(f"The number of steps must be 0 or more, not {steps}.")
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
        return torch.linalg.matrix_power(matrix, steps)


def cumulative_products(matrices: Tensor) -> Tensor:
    """I, P₀, P₀P₁, … for a [..., T, K, K] sequence, as [..., T + 1, K, K]."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    products = [identity.expand(*matrices.shape[:-3], -1, -1)]
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
        for matrix in matrices.unbind(-3):
            products.append(products[-1] @ matrix)
    return torch.stack(products, dim=-3)


def advance(mass: Tensor, rows: Tensor, after: Tensor) -> Tensor:
    """Add π P to `after` [..., K], for the `mass` [..., from] that moves by `rows` [..., from, K].

    In place and a row at a time, so that it keeps the caller's layout and makes no copies.
    """
    for start in range(rows.shape[-2]):
        after.addcmul_(rows[..., start, :], mass[..., start, None])
    return after


def propagate(start: Tensor, matrices: Tensor) -> Tensor:
    """The distribution over states after each step: π₀, π₀P₀, π₀P₀P₁, …

    Args:
        start: The opening distributions or balances, as [..., K].
        matrices: A transition matrix for each step, as [..., T, K, K].

    Returns:
        The distributions from step 0, as [..., T + 1, K].

    Example:
        >>> matrix = torch.tensor([[0.5, 0.5], [0.0, 1.0]])
        >>> rollcast.propagate(torch.tensor([1.0, 0.0]), matrix.expand(2, 2, 2))[-1].tolist()
        [0.25, 0.75]
    """
    path = [start * matrices.new_ones(*matrices.shape[:-3], 1)]
    for matrix in matrices.unbind(-3):
        path.append(advance(path[-1], matrix, torch.zeros_like(path[-1])))
    return torch.stack(path, dim=-2)


def trapped(blocks: CanonicalForm) -> Tensor:
    """Which transient states have no path to absorption, as a [..., transient] mask.

    This reads the graph, because a solver rarely notices that I - Q is singular.
    """
    linked = blocks.transient > 0
    escapes = (blocks.absorbing > 0).any(-1)
    for _ in range(linked.shape[-1] - 1):
        escapes = escapes | (linked & escapes[..., None, :]).any(-1)
    return ~escapes


def solve_canonical(blocks: CanonicalForm) -> Absorption:
    """Solve (I - Q) [N, B] = [I, R] in float64. No state may be trapped."""
    stay, leave = blocks.transient.double(), blocks.absorbing.double()
    live = stay.shape[-1]
    identity = torch.eye(live, dtype=stay.dtype, device=stay.device)
    between = stay * (1 - identity)
    # 1 - Q[i, i] cancels when exits are rare; their sum does not.
    system = torch.diag_embed(between.sum(-1) + leave.sum(-1)) - between
    # torch.linalg.solve without its check, which would make a GPU wait and is no use here.
    sides = torch.cat([identity.expand_as(stay), leave], dim=-1)
    solution = torch.linalg.solve_ex(system, sides).result
    fundamental = solution[..., :live]
    return Absorption(fundamental, solution[..., live:], fundamental.sum(-1))


def why_not_absorbing(matrix: Tensor, space: StateSpace) -> str | None:
    """A sentence on the states that are trapped in any of the [..., K, K] matrices, if some are."""
    stuck = trapped(canonical_form(matrix, space))[None].flatten(0, -2).any(0).tolist()
    if names := ", ".join(compress(space.transient, stuck)):
        return f"The chain cannot absorb: no absorbing state can be reached from {names}."
    return None


def absorption(matrix: Tensor, space: StateSpace) -> Absorption:
    """Where and when loans end, if one matrix holds for ever. Every live state needs a way out.

    Args:
        matrix: Transition matrices, as [..., from, to].
        space: Their states, in order.

    Returns:
        In float64 and by live state: the `fundamental` matrix N = (I - Q)⁻¹, the `probabilities`
        B = N R of each exit, and the expected `steps` to an exit.

    Example:
        >>> matrix = torch.tensor([[0.5, 0.5], [0.0, 1.0]])
        >>> space = rollcast.StateSpace(("good", "default"), absorbing=("default",))
        >>> rollcast.absorption(matrix, space).steps.tolist()
        [2.0]
    """
    if cause := why_not_absorbing(matrix, space):
        raise InputError(f"{cause} {ABSORBING_REMEDY}")
    return solve_canonical(canonical_form(matrix, space))
