import numpy as np
import pandas as pd
import pytest

import rollcast

MATRIX = pd.DataFrame([[0.9, 0.1], [0, 1]], ["A", "D"], ["A", "D"])


@pytest.fixture(scope="module")
def book():
    return rollcast.simulate(1.5e2)


def test_numpy_and_pandas_values_train_score_and_save(book, tmp_path):
    run = rollcast.train(
        book.loans,
        book.macro,
        data={"ignore": "noise"},
        split={"test_from": pd.Timestamp("2015-01-31")},
        trainer={"max_epochs": np.int64(0)},
        challengers=(),
        seed=np.int64(1),
    )
    run.save(tmp_path / "run")
    assert rollcast.load(tmp_path / "run").settings == run.settings
    assert run.settings.data.ignore == ["noise"]
    options = {"shocks": {"slump": {"unemployment": np.float64(3)}}, "explain": False}
    scores = rollcast.score(
        run,
        book.loans,
        as_of=pd.Period("2018-12"),
        horizon=12.0,
        lgd=np.float32(0.35),
        weights=pd.Series({"slump": 0.2, "baseline": 0.8}),
        out=tmp_path / "scores",
        **options,
    )
    assert scores.overview["weight"].to_dict() == {"baseline": 0.8, "slump": 0.2}
    assert (scores.facts["as_of"], scores.facts["settings"]["lgd"]) == ("2018-12", 0.35)
    with pytest.raises(rollcast.InputError, match="names base, slump"):
        rollcast.score(run, book.loans, weights={"base": 0.8, "slump": 0.2}, **options)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("project", {"matrix": MATRIX.to_numpy()}, "a DataFrame or a list, not a ndarray"),
        ("project", {"matrix": MATRIX, "horizon": 2.5}, "horizon takes a whole number, not 2.5"),
        ("project", {"matrix": MATRIX, "balances": ["x", 1]}, "entry of balances takes a number"),
        ("estimate", {"loans": 5}, "loans takes text or a path or a DataFrame, not 5"),
        ("estimate", {"loans": "a.csv", "stayers": "no"}, "stayers takes True or False"),
        ("estimate", {"loans": "a.csv", "bins": [1, 2]}, "bins takes a mapping"),
        ("fit_generator", {"history": MATRIX}, "matrix="),
        ("load", {"run": MATRIX}, "run takes text or a path"),
        ("read_loans", {"loans": "a.csv", "data": {"ignor": []}}, "Did you mean 'ignore'"),
        ("read_loans", {"loans": "a.csv", "data": {"period": "3"}}, "data.period takes a whole"),
    ],
)
def test_a_wrong_argument_is_named(function, arguments, message):
    with pytest.raises(rollcast.InputError, match=message):
        getattr(rollcast, function)(**arguments)


def test_classical_functions_take_labels_and_options():
    curves = rollcast.project(MATRIX, horizon=2, balances=pd.Series({"D": 0, "A": 100}))
    assert curves.roll_rates["D"].tolist() == pytest.approx([0, 10, 19])
    fit = rollcast.fit_generator(matrix=MATRIX, reading={"default": "D"})
    assert fit.chain.generator().loc["A", "D"] == pytest.approx(-np.log(0.9))
