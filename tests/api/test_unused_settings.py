"""A setting that can have no effect in a call warns, and one that has an effect does not."""

import numpy as np
import pandas as pd
import pytest
from ctmc_samples import BASE, history, square
from scipy.linalg import expm

import rollcast
from rollcast.errors import RollcastWarning

pytestmark = pytest.mark.filterwarnings("error::rollcast.errors.RollcastWarning")

HISTORY, COUNTS, MATRIX = "data.path=history.csv", "counts=counts.csv", "matrix=matrix.csv"
PANEL, EVENTS = "estimate data.path=panel.csv", "estimate data=events data.path=panel.csv"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    square([[80, 18, 2], [15, 65, 20], [0, 0, 0]]).to_csv("counts.csv")
    square([[1, 1, 1], [1, 1, 1], [0, 0, 0]]).to_csv("mask.csv")
    square(expm(BASE)).to_csv("matrix.csv")
    history(100).to_csv("history.csv", index=False)
    dates = ["2019-12", "2020-12", "2021-12"]
    pd.DataFrame({"loan_id": 1, "date": dates, "state": list("ABD")}).to_csv("panel.csv")


@pytest.mark.parametrize(
    ("call", "setting"),
    [
        *((f"generator {HISTORY}", setting) for setting in (
            "years=0.5", "prior.shape=50", "sampler.seed=1", "entropy.trust=5", "match=default",
            "rows=to", "states=[X,Y,Z]", "withdrawn=[]", "pick=1", "delimiter=tab", "macro.lag=1",
            "allowed_rows=to", "targets_rows=to", "horizon_unit=months", "data.date_format=%Y",
            "data.codes={Z:A}",
        )),
        (f"generator {HISTORY} allowed=mask.csv", "data.absorbing=[B]"),
        (f"generator {HISTORY} method=entropy", "entropy.trust=5"),
        (f"generator {COUNTS} method=entropy", "entropy.smoothness=5"),
        (f"generator {COUNTS} method=bayes", "prior.pooling=5"),
        (f"generator {COUNTS} method=diagonal", "max_iterations=5"),
        (f"generator {COUNTS}", "data.time_unit=months"),
        (f"generator {MATRIX}", "max_iterations=5"),
        (f"generator {MATRIX}", "level=0.5"),
        *((f"project {MATRIX}", setting) for setting in (
            "start=2020-01", "frequency=yearly", "principal=5", "stack=horizons", "date_format=%Y",
        )),
        (f"project {MATRIX} balances=[1,1,0]", "frequency=yearly"),
        *((PANEL, setting) for setting in (
            "data.until=2020-12", "data.hold_last=false", "data.time_unit=days", "prior_weight=2",
            "prior_rows=to", "allowed_rows=to",
        )),
        *((EVENTS, setting) for setting in (
            "data.scale.x=2", "data.default_at=90", "data.static=x.csv", "data.columns.exit=x",
            "data.time_kind=gaps",
        )),
    ],
)  # fmt: skip
def test_an_unused_setting_warns(cli, call, setting):
    name = setting.partition("=")[0].removesuffix(".x")
    with pytest.raises(RollcastWarning, match=f"^{name} has no effect"):
        cli(*call.split(), setting, "out=out")


@pytest.mark.parametrize(
    "call",
    [
        f"generator {HISTORY} method=entropy targets=matrix.csv years=2 match=default level=0.5",
        f"generator {COUNTS} years=2 max_iterations=500 allowed=mask.csv allowed_rows=from",
        f"project {MATRIX} balances=[1,1,0] start=2020-01 frequency=yearly interest=0 principal=5",
        f"{EVENTS} data.until=2021-12 data.same_day=worst prior=1 prior_weight=2",
    ],
)
def test_settings_in_use_do_not_warn(cli, call):
    assert "Wrote" in cli(*call.split(), "out=out")


def test_a_chain_warns_of_a_path_or_level_that_it_cannot_use():
    plain = rollcast.Chain.from_generator(square(BASE))
    linear = rollcast.fit_generator("history.csv", covariates=["x"]).chain
    path = pd.DataFrame({"date": "2020", "x": np.linspace(0, 1, 12)})
    for call, message in [
        (lambda: plain.pd_curves([1], path), "path of x has no effect"),
        (lambda: linear.matrix(1, path.assign(y=1)), "path of y has no effect"),
        (lambda: linear.generator(path), "after the first"),
        (lambda: plain.rates(level=0.5), "level has no effect"),
    ]:
        with pytest.warns(RollcastWarning, match=message):
            call()
    assert linear.pd_curves([1], path).shape == (1, 2)


def test_reading_may_hold_any_setting_of_a_projection():
    assert len(rollcast.project("matrix.csv", reading={"horizon": 3}).pds.cumulative) == 3
    with pytest.warns(RollcastWarning, match="reading.horizon has no effect"):
        overruled = rollcast.project("matrix.csv", horizon=5, reading={"horizon": 3})
    assert len(overruled.pds.cumulative) == 5


def test_counts_take_the_settings_of_a_matrix_file():
    counts = pd.read_csv("counts.csv", index_col=0)
    stack = pd.concat({"x": counts.T, "y": counts}, names=["segment", "from"])
    fit = rollcast.fit_generator(counts=stack, reading={"pick": "y", "states": list("XYD")})
    assert fit.chain.space.names == tuple("XYD")
    plain = rollcast.fit_generator(counts=counts)
    np.testing.assert_allclose(fit.chain.matrix(), plain.chain.matrix())
