"""Where a chain ends up: its closed classes, its limit and its stationary distribution."""

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from rollcast.errors import InputError
from rollcast.markov.discrete import chain
from rollcast.markov.discrete.chain import Absorption, CanonicalForm, solve_canonical
from rollcast.states import StateSpace


def closed_classes(matrix: Tensor) -> list[list[int]]:
    """The sets of states that reach each other and nothing else, for one [K, K] matrix."""
    linked = (matrix > 0).cpu().numpy()
    count, label = csgraph.connected_components(linked, connection="strong")
    classes = (np.flatnonzero(label == number) for number in range(count))
    return sorted(c.tolist() for c in classes if linked[c].sum() == linked[np.ix_(c, c)].sum())


def stationary_distribution(matrix: Tensor, space: StateSpace) -> Tensor:
    """The π with π P = π, in float64. It is unique only if the chain has one closed class."""
    classes = closed_classes(matrix)
    if len(classes) > 1:
        listed = ", ".join("{" + ", ".join(space.names[i] for i in c) + "}" for c in classes)
        raise InputError(
            f"The stationary distribution is not unique: the chain never leaves any of {listed}, "
            "so the long run depends on the start. Use the limit, which has a row for each start."
        )
    return _class_distribution(matrix.double(), classes[0])


def limit(matrix: Tensor) -> tuple[Tensor, bool]:
    """lim Pⁿ, and whether the chain is periodic, in which case it is the mean over a cycle.

    It is each start's chance of entering each closed class, times that class's own distribution.
    """
    matrix = matrix.double()
    classes = closed_classes(matrix)
    member = matrix.new_zeros(len(matrix), len(classes))
    for number, states in enumerate(classes):
        member[states, number] = 1
    is_transient = member.sum(-1) == 0
    enters = member.clone()
    blocks = CanonicalForm(matrix[is_transient][:, is_transient], matrix[is_transient] @ member)
    enters[is_transient] = solve_canonical(blocks).probabilities
    within = torch.stack([_class_distribution(matrix, states) for states in classes])
    return enters @ within, any(_period(matrix, states) > 1 for states in classes)


def sequence_absorption(matrices: Tensor, space: StateSpace) -> Absorption:
    """N, B and the expected steps of a [T, K, K] sequence whose last matrix then holds for ever."""
    tail = chain.absorption(matrices[-1], space)
    reached = chain.canonical_form(chain.cumulative_products(matrices[:-1].double()), space)
    live = reached.transient[-1]
    fundamental = reached.transient[:-1].sum(0) + live @ tail.fundamental
    probabilities = reached.absorbing[-1] + live @ tail.probabilities
    return Absorption(fundamental, probabilities, fundamental.sum(-1))


def _class_distribution(matrix: Tensor, states: list[int]) -> Tensor:
    """The stationary distribution of a closed class: the visits between returns to one state."""
    first, rest = states[:1], states[1:]
    until_return = CanonicalForm(matrix[rest][:, rest], matrix[rest][:, first])
    visits = solve_canonical(until_return).fundamental
    shares = matrix.new_zeros(len(matrix))
    shares[first] = 1
    shares[rest] = matrix[first[0], rest] @ visits
    return shares / shares.sum()


def _period(matrix: Tensor, states: list[int]) -> int:
    """The greatest common divisor of the lengths of a closed class's cycles."""
    linked = (matrix[states][:, states] > 0).cpu().numpy()
    depth = csgraph.shortest_path(linked, unweighted=True, indices=0).astype(int)
    start, end = linked.nonzero()
    return int(np.gcd.reduce(depth[start] + 1 - depth[end]))
