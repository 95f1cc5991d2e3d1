"""Tables that run the other way, or hold something other than one step's probabilities."""

import numpy as np
import pandas as pd
import pytest
from coded import warns
from scipy.linalg import expm

import rollcast
from rollcast.errors import InputError, RollcastWarning

pytestmark = pytest.mark.filterwarnings("error::rollcast.errors.RollcastWarning")

LOST = {"D": "lost"}
NAMES = ["A", "B", "D"]
COUNTS = pd.DataFrame([[450, 40, 10], [3, 6, 3], [0, 0, 0]], NAMES, NAMES)
SHARES = pd.DataFrame([[0.9, 0.08, 0.02], [0.25, 0.5, 0.25], [0, 0, 1]], NAMES, NAMES)
RATES = pd.DataFrame([[-0.21, 0.2, 0.01], [0.1, -0.25, 0.15], [0, 0, 0]], NAMES, NAMES)


def matrix(table, **reading):
    return rollcast.project(table, reading=reading).matrix.to_numpy()


def stack(key, matrices):
    tables = {label: pd.DataFrame(values, NAMES, NAMES) for label, values in matrices.items()}
    return pd.concat(tables, names=[key, "from"])


@pytest.mark.parametrize("corner", ["to\\from", "To / From", "to", "end_state", "Now\\Previous"])
@pytest.mark.parametrize("table", [COUNTS, SHARES, 100 * SHARES, SHARES[:2]])
def test_a_corner_cell_turns_a_table_whose_numbers_agree(corner, table):
    projection = rollcast.project(table.T.rename_axis(corner))
    np.testing.assert_allclose(projection.matrix, SHARES)
    assert "columns of the DataFrame were read as the starting" in projection.notes[0]


def test_a_corner_cell_does_not_overrule_the_numbers():
    np.testing.assert_allclose(matrix(COUNTS.rename_axis("To")), SHARES)


def test_a_corner_cell_alone_is_followed_with_a_warning():
    table = pd.DataFrame([[8, 1], [2, 3]], *[["good", "bad"]] * 2).rename_axis("to\\from")
    with warns("direction_assumed", "Confirm with rows=to"):
        assert matrix(table)[0, 1] == pytest.approx(0.2)
    assert matrix(table, rows="from")[0, 1] == pytest.approx(1 / 9)


@pytest.mark.parametrize(
    ("table", "sign"),
    [
        (COUNTS, "D has moves out and none in"),
        ((COUNTS + np.diag([0, 0, 9])).rename(index=LOST, columns=LOST), "lost has moves out"),
        ((100 * SHARES).round(), "columns sum to 100"),
    ],
)
def test_a_transposed_table_names_its_setting(table, sign):
    with pytest.raises(RollcastWarning, match=f"{sign}.*rows=to"):
        matrix(table.T)
    np.testing.assert_allclose(matrix(table.T, rows="to"), SHARES)
    with pytest.raises(RollcastWarning, match="rows=to, but"):
        matrix(table, rows="to")


def test_each_file_of_a_generator_has_its_own_direction():
    mask, later = (SHARES > 0).astype(int), SHARES @ SHARES
    files = {"counts": COUNTS, "allowed": mask, "targets": later}
    right = rollcast.fit_generator(method="entropy", **files).chain.generator()
    for name, setting in [
        ("counts", "rows"),
        ("allowed", "allowed_rows"),
        ("targets", "targets_rows"),
    ]:
        turned = files | {name: files[name].T}
        with pytest.raises(RollcastWarning, match=f"set {setting}=to"):
            rollcast.fit_generator(method="entropy", **turned)
        told = {"reading": {"rows": "to"}} if name == "counts" else {setting: "to"}
        fit = rollcast.fit_generator(method="entropy", **turned, **told)
        np.testing.assert_allclose(fit.chain.generator(), right)


def test_a_prior_and_a_mask_of_an_estimate_can_be_transposed():
    loans = pd.DataFrame({"loan_id": 1, "date": ["2020-01", "2020-02", "2020-03"], "state": NAMES})
    files = {"prior": COUNTS.T, "allowed": (SHARES > 0).astype(int).T}
    with pytest.raises(RollcastWarning, match="prior_rows=to"):
        rollcast.estimate(loans, **files, allowed_rows="to")
    fitted = rollcast.estimate(loans, **files, allowed_rows="to", prior_rows="to")
    assert fitted.matrix.loc["A"].tolist() == pytest.approx(np.array([450, 41, 10]) / 501)


def test_a_generator_is_read_as_rates():
    for table in (RATES, RATES.clip(lower=0)):
        with pytest.raises(InputError, match="entries=rates"):
            matrix(table)
        np.testing.assert_allclose(matrix(table, entries="rates"), expm(RATES))
    with pytest.raises(InputError, match="no row of a generator"):
        matrix(SHARES, entries="rates")
    with warns("rates_in_percent", "If in percent"):
        matrix(100 * RATES, entries="rates")


def test_running_totals_and_counts_without_stays_are_noticed():
    totals, changes = (100 * SHARES).round().cumsum(axis=1), COUNTS * (1 - np.eye(3))
    for call in (matrix, lambda table: rollcast.fit_generator(counts=table)):
        with pytest.raises(RollcastWarning, match="entries=cumulative"):
            call(totals)
        with pytest.raises(RollcastWarning, match="changes only"):
            call(changes)
    np.testing.assert_allclose(matrix(totals, entries="cumulative"), SHARES)


def test_cumulative_matrices_by_year_are_no_sequence():
    powers = stack("year", {n: np.linalg.matrix_power(SHARES, n) for n in (1, 2, 3)})
    with pytest.raises(RollcastWarning, match="stack=horizons"):
        matrix(powers)
    pds = rollcast.project(powers, reading={"stack": "horizons"}).pds.cumulative
    assert pds.loc[2, "A"] == pytest.approx(0.9 * 0.02 + 0.08 * 0.25 + 0.02)
    stress = stack("year", {n: expm(RATES * k) for n, k in [(1, 1), (2, 1.5), (3, 1.2)]})
    np.testing.assert_allclose(matrix(stress), expm(RATES))


@pytest.mark.parametrize("reading", [{}, {"pick": "24"}])
def test_horizons_in_months(reading):
    table = stack("horizon", {12: expm(RATES), 24: expm(2 * RATES)})
    with pytest.raises(RollcastWarning, match="horizon_unit=months"):
        rollcast.fit_generator(matrix=table, reading=reading)
    fit = rollcast.fit_generator(matrix=table, reading=reading, horizon_unit="months")
    np.testing.assert_allclose(fit.chain.generator(), RATES, atol=1e-8)


def test_yearly_default_rates_are_no_cumulative_targets():
    targets = pd.DataFrame({"years": [1, 2, 3], "B": [0.25, 0.13, 0.07]})
    with warns("falling_targets", "B falls with the horizon"):
        rollcast.fit_generator(counts=COUNTS, method="entropy", targets=targets)


def test_a_table_of_arrears_must_say_what_it_spans():
    names = {"A": "Current", "B": "30 DPD"}
    with warns("matrix_span_assumed", "years=0.083333"):
        rollcast.fit_generator(counts=COUNTS.rename(index=names, columns=names))
