"""Segments, monthly rates and adjustments, against sums over each loan's own figures."""

import numpy as np
import pandas as pd
import pytest
from books import AS_OF, loan

import rollcast
from rollcast.forecast import chunks
from rollcast.scoring import scorer

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")

SLUMP = {"shocks": {"unemployment": 3}, "weights": [0.6, 0.4], "explain": False}


@pytest.fixture(scope="module")
def tape(book_folder):
    rows = pd.read_csv(book_folder / "loans.csv").query("date <= @AS_OF")
    return rows.assign(branch=np.where(rows["loan_id"].str[-1] < "3", "=north", "south"))


def test_segments_equal_a_groupby_over_several_blocks(run, tape, tmp_path, monkeypatch):
    for module in scorer, chunks:
        monkeypatch.setattr(module, "BLOCK_LOANS", 50)
    by = ["Branch", "vintage", "employment", "state", "credit_score"]
    scores = rollcast.score(run, tape, lgd=0.4, by=by, out=tmp_path, **SLUMP)
    today = tape.query("date == @AS_OF").drop(columns=["state", "balance"])
    today["vintage"] = [str((pd.Period(AS_OF) - age).year) for age in today["age"]]
    loans = scores.loans.merge(today.fillna({"employment": "(blank)"}), on="loan_id")
    loans.loc[loans["state"] == "default", "pd_12m"] = np.nan
    for column in "branch", "vintage", "employment", "state":
        groups = loans.astype({"scenario": str, column: str}).groupby(["scenario", column])
        expected = groups.agg({"loan_id": "size", "balance": "sum", "pd_12m": "mean", "ecl": "sum"})
        found = scores.segments.query("column == @column").sort_values(["scenario", "segment"])
        assert found["segment"].tolist() == expected.index.get_level_values(1).tolist()
        np.testing.assert_allclose(found[["loans", "balance", "pd_12m", "ecl"]], expected)
    sums = scores.segments.groupby(["column", "scenario"])["ecl"].sum().unstack()
    np.testing.assert_allclose(sums, [scores.overview["ecl"]] * 5)
    assert (
        scores.largest["loan_id"][0]
        == scores.loans["loan_id"][scores.loans["weighted_ecl"].idxmax()]
    )
    assert "'=north" in (tmp_path / "segments.csv").read_text("utf-8")
    with pytest.raises(rollcast.InputError, match="Did you mean 'purpose'"):
        rollcast.score(run, tape, by=["purpos"])


def test_the_month_s_loss_and_rates_follow_from_the_curves(run):
    scores = rollcast.score(
        run, loan(repay="io"), lgd=0.4, standard="cecl", curves=True, repayment="repay"
    )
    book, curves = scores.portfolio, scores.curves
    np.testing.assert_allclose(book["loss"], curves["loss"], atol=1e-9)
    np.testing.assert_allclose(
        book["undiscounted_loss"], 0.4 * book["defaulted_exposure"], atol=1e-9
    )
    assert book["loss"].sum() == pytest.approx(scores.ecl)
    # The balance never falls, so rates by balance are those by count.
    alive = np.append(1, 1 - curves[["default", "prepaid", "matured"]].sum(axis=1))[:100]
    counted = rollcast.score(run, loan(balance=np.nan)).portfolio
    for rate, state in ("cpr", "prepaid"), ("cdr", "default"):
        monthly = np.diff(curves[state], prepend=0)[:100] / alive
        np.testing.assert_allclose(book[rate][:100], 1 - (1 - monthly) ** 12, rtol=1e-6)
        assert counted[rate][0] == pytest.approx(1 - (1 - counted[f"count_{state}"][0]) ** 12)


@pytest.mark.parametrize(
    ("move", "state", "ends"),
    [
        ("default", "dpd90", ["default"]),
        ("falling_behind", "performing", ["dpd30", "dpd60", "dpd90", "default"]),
        ("cure", "dpd60", ["performing"]),
        ("prepayment", "performing", ["prepaid"]),
    ],
)
def test_an_adjustment_multiplies_the_odds_of_its_moves(run, move, state, ends):
    def odds(**adjust):
        curve = rollcast.look_up(run, loan(states=[state]), "A", adjust=adjust, explain=False).curve
        return (chance := curve[ends].iloc[1].sum()) / (1 - chance)

    # The little that the network gives to an early `matured` is shown as prepaid, and not scaled.
    near = 5e-3 if move == "prepayment" else 1e-5
    assert odds(**{move: 2.5}) / odds() == pytest.approx(2.5, rel=near)


def test_an_adjustment_leaves_other_loans_alone_and_is_on_the_record(run, tape, tmp_path):
    def scored(adjust, **more):
        return rollcast.score(run, tape, lgd=0.4, adjust=adjust, **SLUMP, **more)

    plain, where = (
        scored(None),
        {"branch": "=NORTH", "ltv": {"min": 80}, "vintage": [2006, 2007, 2008]},
    )
    pd.testing.assert_frame_equal(
        scored({"default": 1, "cure": 1.0}).loans, plain.loans, check_exact=True
    )
    found = scored(
        {"floods": {"falling_behind": 2, "where": where, "reason": "<b>wet"}}, out=tmp_path
    )
    today = tape.query("date == @AS_OF & state not in ['default', 'prepaid', 'matured']")
    covered = today.query("branch == '=north' & ltv >= 80 & 6 <= age <= 41")["loan_id"]
    changed = found.loans["loan_id"][found.loans["pd_12m"] != plain.loans["pd_12m"]]
    assert set(changed) == set(covered)
    assert found.adjustments["loans"].item() == len(covered) > 0
    pd.testing.assert_frame_equal(found.unadjusted, plain.overview)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"from {plain.ecl:,.0f} to {found.ecl:,.0f}" in page
    assert "&lt;b&gt;wet" in page
    twice = scored({"a": {"cure": 0.5}, "b": {"cure": 0.4}})
    assert twice.ecl == pytest.approx(scored({"cure": 0.2}).ecl, rel=1e-6)
    assert (
        "no loan has the branch 'nort'"
        in scored({"cure": 2, "where": {"branch": "nort"}}).facts["warnings"][0]
    )


@pytest.mark.parametrize(
    ("adjust", "message"),
    [
        ("adjust.defualt=1.2", "takes default, falling_behind"),
        ("adjust.default=0", "above 0"),
        ("adjust={a:{reason:none}}", "no factor"),
        ("adjust={cure:2,where:{colour:red}}", "no column 'colour'"),
        ("adjust={cure:2,where:{ltv:high}}", "holds numbers"),
        ("adjust={cure:2,where:{ltv:{above:80}}}", "a list or bounds"),
        ("adjust={cure:2,where:{purpose:{min:1}}}", "is text"),
    ],
)
def test_a_wrong_adjustment_is_refused(refused, run_folder, book_folder, tmp_path, adjust, message):
    given = f"run={run_folder}", f"data.path={book_folder}/loans.csv", f"out={tmp_path}"
    assert message in refused("score", *given, adjust)


def test_codes_dates_and_stages_as_segments(run):
    columns = {"branch": ["007", "7", "010"], "opened": ["2007-06-30", "2007-06-01", "2008-01-15"]}
    book = pd.concat([loan("a"), loan("b"), loan("c", ["dpd30"])]).assign(**columns)
    adjust = {
        2024: {"cure": 2, "where": {"branch": "007"}},
        "loose": {"cure": 2, "where": {"branch": 10}},
        "early": {"cure": 2, "where": {"opened": {"min": 2007, "max": "2007-06"}}},
    }
    scores = rollcast.score(run, book, lgd=0.4, by=["branch", "opened", "stage"], adjust=adjust)
    found = scores.segments.set_index("segment")["loans"].to_dict()
    assert found == {"007": 1, "010": 1, "7": 1, "2007-06": 2, "2008-01": 1, "1": 2, "2": 1}
    assert scores.adjustments["loans"].tolist() == [1, 1, 2]
    unknown = rollcast.score(run, book.assign(balance=np.nan), by=["branch"]).segments
    assert unknown["balance"].isna().all()
