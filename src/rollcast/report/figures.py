"""What `.plot()` gives for each kind of result."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rollcast.classical.continuous.chain import Chain
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.classical.discrete.estimation import Estimate
from rollcast.classical.discrete.projection import Projection
from rollcast.evaluation.result import Evaluation
from rollcast.inspection.result import Inspection
from rollcast.portfolio.scores import Scores
from rollcast.report.classical import estimate_figures, plot_matrices, projection_figures
from rollcast.report.continuous import plot_pd_panels
from rollcast.report.cycle_chart import cycle_charts
from rollcast.report.evaluation_charts import evaluation_charts
from rollcast.report.inspection_charts import inspection_charts
from rollcast.report.loan_figure import loan_figure
from rollcast.report.plots import COLOURS, GREY, new_figure, styled
from rollcast.report.score_charts import economy_chart, score_charts
from rollcast.results import Showable
from rollcast.run.saved import HEADLINE, MONITOR, Run, best_validation
from rollcast.scoring.lookup import LoanView
from rollcast.simulator.book import SimulatedBook

YEARS = range(1, 11)  # of a continuous-time chain's PD curves


@styled()
def figures_of(result: Showable) -> dict[str, Figure]:
    """By name, with the main one first."""
    match result:
        case Scores():
            return score_charts(result)
        case Evaluation():
            return evaluation_charts(result) | {"nll": _nll_figure(result.overview)}
        case Inspection():
            return inspection_charts(result)
        case Run():
            return {"training": _training_figure(result.history)} | cycle_charts(result)
        case LoanView():
            return {"loan": loan_figure(result)}
        case Estimate():
            return estimate_figures(result)
        case Projection():
            return dict(sorted(projection_figures(result).items(), key=lambda own: own[0] != "pd"))
        case GeneratorFit():
            return _chain_figures(result.stages)
        case Chain():
            return _chain_figures({"chain": result})
        case SimulatedBook():
            paths = result.macro.assign(scenario="simulated", date=result.macro["date"].astype(str))
            return {"economy": economy_chart(paths, "", {"simulated": COLOURS[0]}, None)}
    return {}


def _training_figure(history: list[dict[str, float]]) -> Figure:
    figure, panels = new_figure(2, size=(4.0, 2.4))
    titles = {HEADLINE: "one period ahead", MONITOR: "from all origins"}
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        axes.plot([own.get("epoch", 0) for own in history], [own[name] for own in history], ".-")
        axes.axvline(best_validation(history).get("epoch", 0), color=GREY, linestyle=":")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(title=f"Validation NLL, {title}", xlabel="epoch (dotted: the one that was kept)")
    return figure


def _nll_figure(overview: pd.DataFrame) -> Figure:
    others = overview.iloc[1:]
    figure, (axes,) = new_figure(size=(6.4, 1.2 + 0.3 * len(others)))
    axes.hlines(others.index, others["low"], others["high"], color=COLOURS[0])
    axes.plot(others["difference"], others.index, "o")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.margins(y=0.3)
    axes.set_title("Difference in NLL from each predictor. Below 0, the model wins")
    return figure


def _chain_figures(stages: dict[str, Chain]) -> dict[str, Figure]:
    last = [*stages.values()][-1]
    figures = {"matrix": plot_matrices({"One-year matrix": last.matrix()}, last.space)}
    if last.space.default is None:
        return figures
    curves = pd.concat(chain.pd_table(YEARS).assign(stage=name) for name, chain in stages.items())
    return {"pd": plot_pd_panels(curves, "stage")} | figures
