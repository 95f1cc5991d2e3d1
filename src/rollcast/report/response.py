"""The section on a run's response to the economy, which training and both reports show."""

from dataclasses import asdict

import pandas as pd

from rollcast.report.blocks import PAGE, TERMINAL, Blocks, Output, Plot, Section, aside
from rollcast.report.formats import Format
from rollcast.report.tables import ReportTable, columns_of
from rollcast.run.saved import Run

FACTOR = Format(lambda value: "" if pd.isna(value) else f"× {value:.2f}")


def response_section(run: Run, to: Output = PAGE) -> Blocks:
    if not run.response.drivers:
        return
    title = "Factors on the 24-month PD" if to == TERMINAL else "The response to the economy"
    yield Section("response", title)
    industry = run.settings.macro.industry
    prior = (
        f"The industry's, from macro.industry={industry}, is the prior: the one that is used "
        "follows it where the book's own history says little."
        if industry
        else "It is the book's own. macro.industry would add an industry's as a prior."
    )
    yield aside(
        "The factor on the 24-month PD of the latest training loans, if one variable moves over a "
        f"year and then stays there. {prior}"
    )
    table = pd.DataFrame(map(asdict, run.response.drivers))
    names = "own industry used" if industry else "used"
    factors = columns_of(table, names, FACTOR, own="The book's own", industry="The industry's")
    yield ReportTable([*columns_of(table, "variable shock"), *factors], labels=2, to=to)
    yield aside(
        "Below, the odds of falling behind in each period of training, against their usual level "
        "for such loans. What the economy does not explain is the period effect, of which the "
        "latest fades into the forecast. Exceptional periods are shaded, and teach neither."
    )
    yield Plot("cycle", "Period effects against the fitted economy")
