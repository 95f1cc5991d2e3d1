"""Why a loan's PD differs from the book's."""

import itertools

import numpy as np
import pandas as pd
import pytest
from books import AS_OF, loan

import rollcast

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")


def test_the_parts_are_shapley_values(run):
    """Two columns and the record differ, so every mixture of the two loans can be scored."""
    ways = {
        "credit_score": (790, 600),
        "ltv": (50, 97),
        "states": (["performing"] * 3, ["dpd30"] * 3),
    }
    mixtures = {
        own: loan(
            str(own), **{name: ways[name][side] for name, side in zip(ways, own, strict=True)}
        )
        for own in itertools.product((0, 1), repeat=3)
    }
    pds = rollcast.score(run, pd.concat(mixtures.values()), horizon=12).loans.set_index("loan_id")[
        "pd_12m"
    ]
    expected = np.zeros(3)
    for order in itertools.permutations(range(3)):
        taken = [0, 0, 0]
        for column in order:
            start, taken[column] = pds[str(tuple(taken))], 1
            expected[column] += (pds[str(tuple(taken))] - start) / 6
    others = [mixtures[0, 0, 0].assign(loan_id=f"other {n}") for n in range(299)]
    view = rollcast.look_up(run, pd.concat([mixtures[1, 1, 1], *others]), "(1, 1, 1)", horizon=12)
    parts = view.explanation.loc["baseline", "pd_12m"]
    named = ["credit_score", "ltv", "(arrears record)"]
    np.testing.assert_allclose(parts[named], expected * 299 / 300, atol=0.01 * expected.sum())
    assert parts.drop(named).abs().max() < 1e-7


@pytest.mark.renders
def test_the_parts_add_up_to_the_gap_from_the_scored_book(
    cli, run, run_folder, book_folder, tmp_path
):
    options = {
        "as_of": AS_OF,
        "shocks": {"hpi": -20},
        "adjust": {"cure": 0.5, "where": {"vintage": 2007}},
    }
    scores = rollcast.score(run, book_folder / "loans.csv", **options)
    for name in scores.loans.query("state != 'default'")["loan_id"].unique()[::40]:
        view = rollcast.look_up(run, book_folder / "loans.csv", name, **options)
        gap = (
            scores.loans.query("loan_id == @name")["pd_12m"].to_numpy() - scores.overview["pd_12m"]
        )
        parts = view.explanation["pd_12m"]
        np.testing.assert_allclose(parts.groupby("scenario").sum(), gap, atol=1e-6)
        assert abs(parts["baseline", "noise"]) < 0.1 * parts["baseline"].abs().sum()
    given = f"run={run_folder}", f"data.path={book_folder}/loans.csv", f"as_of={AS_OF}"
    assert "The gap comes from" in cli("loan", *given, f"id={name}", f"out={tmp_path}")
    assert (tmp_path / "loan.png").read_bytes().startswith(b"\x89PNG")
