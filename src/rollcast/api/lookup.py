"""Looking up one loan of a book."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow.compute as pc

from rollcast.api.arguments import checked
from rollcast.api.scorers import ScoreInputs
from rollcast.data.loans.panel import Panel
from rollcast.data.tables import Source
from rollcast.diagnostics import deferred, report, warn
from rollcast.errors import InputError
from rollcast.options import Options
from rollcast.run.reading import open_on_device, with_repayment
from rollcast.run.saved import Run
from rollcast.scenarios.paths import Sources
from rollcast.scoring.book import select_book
from rollcast.scoring.explanation import explain_loan
from rollcast.scoring.lookup import LoanView, view_loan
from rollcast.scoring.settings import ScoreSettings


@checked
def look_up(
    run: Run | str | Path,
    loans: Source,
    loan_id: str,
    macro: Source | None = None,
    *,
    as_of: str | None = None,
    horizon: int | None = None,
    scenarios: Sources | None = None,
    shocks: Options = None,
    redate: bool = False,
    response: Options = None,
    adjust: Options = None,
    repayment: str | None = None,
    amortisation_term: str | None = None,
    interest_only_term: str | None = None,
    explain: bool = True,
    temperature: float | None = None,
    data: Options = None,
    macro_options: Options = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> LoanView:
    """One loan's curve and matrices as `score` would compute them, and why its PD is what it is."""
    settings = ScoreSettings.among(locals())
    run = with_repayment(open_on_device(run, "cpu", temperature), settings)
    paths = {"scenarios": scenarios, "shocks": shocks, "redate": redate}
    inputs = ScoreInputs(loans, macro, data, macro_options, paths)
    run, panel, history = inputs.read(run, settings)
    settings.as_of = as_of or panel.calendar.label(int(panel.month.max()))
    position = _position(panel, loan_id)
    own = replace(
        panel.loan_range(position, position + 1), source=f"Loan {loan_id} of {panel.source}"
    )
    book = select_book(own, settings, run.model.features.repayment)
    with deferred() as found:
        scorer = inputs.scorer(run, book, inputs.scenarios(run, book, history, settings), settings)
    report(*(own for own in found if "No weights" not in own.message))
    inputs.review(run, scorer)
    view = view_loan(scorer, run.uncertainty)
    if not (explain and book.is_live[0]):
        return view
    try:
        pds, parts = explain_loan(scorer, panel, panel.offsets[position] + book.loans.rows[0])
    except InputError as error:  # in another loan, which need not keep this one from being shown
        warn("uncoded", f"The loan's PD is not explained, as the book cannot be scored. {error}")
        return view
    return replace(view, pds=pds, explanation=parts)


def _position(panel: Panel, loan_id: str) -> int:
    position = pc.index(panel.loan_ids, loan_id).as_py()
    if position < 0:
        example = panel.loan_ids[0].as_py()
        raise InputError(f"{panel.source} has no loan {loan_id!r}. Ids are text, like {example!r}.")
    return position
