"""The PD plot and the printed summary of a continuous-time fit."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rollcast.classical.continuous.chain import Chain
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.markov.continuous.models import Linear
from rollcast.report.plots import colours, new_figure, percentages, plain, styled

FIGURES = {
    "log_likelihood": "log-likelihood {:,.6f}",
    "error": "reconstruction error {:.3g}",
    "largest_r_hat": "R-hat ≤ {:.3f}",
    "smallest_ess": "effective draws ≥ {:,.0f}",
    "rms_before": "RMS error to targets {:.3%} before",
    "rms_after": "{:.3%} after",
}


@styled()
def plot_pd_panels(
    table: pd.DataFrame, by: str, points: pd.DataFrame | None = None, points_label: str = "target"
) -> Figure:
    """A panel for each starting state, with a line for each value of `by`.

    Both tables have `years`, `from` and `pd`. `lower` and `upper`, where present, are shaded.
    """
    states, groups = table["from"].unique(), table[by].unique()
    columns = min(len(states), 3 if len(states) in (5, 6) else 4)
    rows = math.ceil(len(states) / columns)
    figure, panels = new_figure(columns, rows, (max(3.1, 6.4 / columns), 3))
    handles = {}
    for axes, state in zip(panels, states, strict=False):
        for group, colour in zip(groups, colours(len(groups)), strict=True):
            curve = table[(table["from"] == state) & (table[by] == group)]
            years, value = np.append(0, curve["years"]), np.append(0, curve["pd"])
            handles[plain(group)] = axes.plot(years, value, color=colour)[0]
            if "lower" in curve and curve["lower"].notna().all():
                lower, upper = (np.append(0, curve[side]) for side in ("lower", "upper"))
                axes.fill_between(years, lower, upper, color=colour, alpha=0.15, linewidth=0)
        if points is not None:
            marks = points[points["from"] == state]
            handles[points_label] = axes.plot(marks["years"], marks["pd"], "k.", markersize=6)[0]
        axes.yaxis.set_major_formatter(percentages())
        axes.set(title=f"PD from {plain(state)}", xlabel="years", xlim=0, ylim=0)
    for axes in panels[len(states) :]:
        axes.set_visible(False)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5)
    return figure


def fit_figures(fit: GeneratorFit, tables: Mapping[str, pd.DataFrame]) -> dict[str, Figure]:
    """Every plot of a fit, by the stem of its file name."""
    if "pd" not in tables:
        return {}
    single = tables["pd"].reset_index().melt("years", var_name="from", value_name="pd")
    curves, points = tables.get("pd_stages", single.assign(stage=fit.method)), None
    # With covariates, each target has an economy of its own, which the curves do not share.
    if fit.residuals is not None and not fit.chain.model.covariates:
        shown = fit.residuals["to"].eq(fit.chain.space.default)
        shown &= fit.residuals["years"] <= curves["years"].max()
        points = fit.residuals[shown].rename(columns={"target": "pd"})
    figures = {"pd": plot_pd_panels(curves, "stage", points)}
    if "pd_scenarios" in tables:
        figures["pd_scenarios"] = plot_pd_panels(tables["pd_scenarios"], "scenario")
    return figures


def summary(fit: GeneratorFit, tables: Mapping[str, pd.DataFrame], at: Mapping[str, Any]) -> str:
    lines = [f"Rates per year{_economy(fit.chain, at)}:", ""]
    shown = tables["generator"].loc[list(fit.chain.space.transient)].map("{:.4f}".format)
    if "pd" in tables:
        for years, row in tables["pd"].iloc[[0, -1]].iterrows():
            shown[f"PD {years}y"] = row.map("{:.3%}".format)
    lines += [shown.rename_axis(None).to_string(), ""]
    for stage, details in fit.details.items():
        found = (form.format(details[key]) for key, form in FIGURES.items() if key in details)
        lines.append(f"{stage}: {', '.join(found)}")
    if fit.embedding:
        verdict = {
            True: "The matrix has an exact generator",
            False: "The matrix has no exact generator",
            None: "No exact generator of the matrix was found",
        }[fit.embedding.embeddable]
        errors = ", ".join(f"{name} {r.error:.3g}" for name, r in fit.embedding.repairs.items())
        if causes := [f"  - {cause}" for cause in fit.embedding.causes]:
            lines += [f"{verdict}:", *causes, f"Reconstruction error by repair: {errors}."]
        else:
            lines.append(f"{verdict}.")
    if not fit.chain.space.default:
        lines.append("No state is known as default, so there are no PDs. Set default=STATE.")
    return "\n".join([*lines, *fit.notes])


def _economy(chain: Chain, at: Mapping[str, Any]) -> str:
    if at:
        return " at " + ", ".join(f"{name}={value}" for name, value in at.items())
    if isinstance(chain.model, Linear):
        values = zip(chain.model.covariates, chain.model.values(chain.average), strict=True)
        return " at the sample's mean, " + ", ".join(f"{name}={x:.4g}" for name, x in values)
    return ", averaged over the regimes" if chain.model.covariates else ""
