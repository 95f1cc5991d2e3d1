"""Every public result has a short text, a table and figures."""

from pathlib import Path

import pytest
from books import AS_OF, loan
from matplotlib.figure import Figure

import rollcast

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")

MATRIX = Path(__file__).parents[2] / "data/matrices/ratings.csv"
ODD = "<b>$x^$"
RESULTS = {
    "SimulatedBook": lambda run, loans: rollcast.simulate(20),
    "Inspection": lambda run, loans: rollcast.inspect(loans),
    "Run": lambda run, loans: run,
    "Evaluation": lambda run, loans: rollcast.evaluate(run, origins=["2015-06"]),
    "Scores": lambda run, loans: rollcast.score(run, loan(), lgd=0.4, shocks={ODD: {"hpi": -9}}),
    "LoanView": lambda run, loans: rollcast.look_up(run, loan(ODD), ODD, as_of=AS_OF),
    "Estimate": lambda run, loans: rollcast.estimate(loans),
    "Projection": lambda run, loans: rollcast.project(MATRIX),
    "GeneratorFit": lambda run, loans: rollcast.fit_generator(matrix=MATRIX),
    "Chain": lambda run, loans: rollcast.fit_generator(matrix=MATRIX).chain,
}


@pytest.mark.parametrize("kind", RESULTS)
@pytest.mark.renders
def test_a_result_shows_itself(kind, run, book_folder):
    result = RESULTS[kind](run, book_folder / "loans.csv")
    assert isinstance(result, getattr(rollcast, kind))
    assert 2 < len(repr(result).splitlines()) < 20
    assert "<table" in result._repr_html_()
    assert ODD not in result._repr_html_()
    figure = result.plot()
    assert isinstance(figure, Figure)
    assert any(axes.has_data() for axes in figure.axes)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_plot_is_chosen_by_name_and_draws_the_result_s_figures(run):
    scores = rollcast.score(run, loan(), lgd=0.4, horizon=24)
    assert scores.plot().axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        scores.overview["pd_horizon"].item()
    )
    heights = [bar.get_height() for bar in scores.plot("losses").axes[0].patches]
    assert sum(heights) == pytest.approx(scores.portfolio["loss"].sum())
    with pytest.raises(rollcast.InputError, match="Choose from curves, losses, economy"):
        scores.plot("movement")


@pytest.mark.renders
def test_a_long_legend_stays_inside_its_figure():
    figure = rollcast.inspect(rollcast.simulate(300).loans).plot("vintages")
    (legend,) = figure.legends
    assert len(legend.get_texts()) >= 20
    assert legend.get_window_extent().x1 <= figure.bbox.x1
