"""What the commands print."""

from __future__ import annotations

import shlex
import shutil
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from rollcast.data.layouts.reading import LAYOUT_NOTE
from rollcast.data.loans.endings import endings_line
from rollcast.outputs import percent
from rollcast.portfolio.scores import Scores
from rollcast.report.page import decimals
from rollcast.report.ranges import pd_names, range_table, untold_sentences
from rollcast.report.run_record import describe_evidence, describe_parent
from rollcast.report.score_tables import adjustment_sentence, movement_grid
from rollcast.run.saved import HEADLINE, Run, best_validation
from rollcast.scoring.lookup import LoanView
from rollcast.states import describe

if TYPE_CHECKING:  # it brings SciPy's statistics, for which scoring should not wait
    from rollcast.evaluation.result import Evaluation


def training_summary(run: Run) -> str:
    origin, calendar, moves = run.provenance, run.schema.calendar, run.provenance.moves
    history, parent = run.history, describe_parent(run)
    best = best_validation(history)
    kind = "simulated moves" if origin.simulated else "moves"
    economy = ", ".join(run.macro.names) if run.macro else "none"
    lines = [
        f"Trained on {moves['train']:,} {kind} from {calendar.label(origin.first_month)} to "
        f"{calendar.label(origin.last_month + calendar.step)}; "
        f"{moves['validation']:,} for validation, {moves['test']:,} kept for the test.",
        f"Read {origin.audit['rows_read']:,} rows and set aside {origin.audit['rows_set_aside']:,} "
        f"(audit.json). Macro variables: {economy}.",
        *(note for note in origin.audit["notes"] if note.startswith(LAYOUT_NOTE)),
        describe_evidence(run),
        describe(run.states),
        endings_line(origin.audit["endings"]),
        run.severity.describe() if run.severity else None,
        parent and f"Started from {parent}.",
        f"Validation NLL {best[HEADLINE]:.5f} after epoch {best.get('epoch', 0):.0f} of "
        f"{history[-1].get('epoch', 0):.0f}, from {history[0][HEADLINE]:.5f} "
        f"{'at the start' if parent else 'untrained'}. Temperature {run.temperature:.3f}.",
    ]
    if run.folder is None:
        lines.append("Nothing was saved.")
    elif (run.folder / "tensorboard").is_dir():
        lines.append(f"The run is in {run.folder}. Its logs: {tensorboard_command(run)}")
    else:
        lines.append(f"The run is in {run.folder}.")
    return "\n".join(filter(None, lines))


def tensorboard_command(run: Run) -> str:
    """With the program's path, where its environment has not been activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    program = beside if beside.exists() and not shutil.which("tensorboard") else "tensorboard"
    return shlex.join([str(program), "--logdir", f"{run.folder}/tensorboard"])


def score_summary(scores: Scores) -> str:
    facts, horizon = scores.facts, scores.facts["settings"]["horizon"]
    kind = "loans (simulated data)" if facts["simulated"] else "loans"
    states = ", ".join(f"{count:,} {name}" for name, count in facts["loans_by_state"].items())
    headings = pd_names(horizon)
    table = scores.overview[list(headings)].map(percent).rename(columns=headings)
    table.insert(0, "weight", scores.overview["weight"].map("{:.3g}".format))
    lines = [f"Scored {facts['loans']:,} {kind} at {facts['as_of']}: {states}."]
    lines = [*filter(None, [facts["no_default_warning"]]), *lines]
    if scores.ecl is not None:
        table["ECL"] = scores.overview["ecl"].map("{:,.0f}".format)
    if "ecl_undrawn" in scores.overview:
        table["of it undrawn"] = scores.overview["ecl_undrawn"].map("{:,.0f}".format)
    if thin := facts["little_evidence"]:
        table["little evidence on"] = [", ".join(thin.get(name, [])) for name in table.index]
    lines.append(_indented(table))
    if scores.ecl is not None:
        share = (
            f", {scores.ecl / facts['balance']:.2%} of {facts['balance']:,.0f}"
            if facts["balance"]
            else ""
        )
        standard = "IFRS 9" if scores.stages is not None else "CECL"
        lines.append(f"Weighted ECL under {standard}: {scores.ecl:,.0f}{share}.")
    if scores.stages is not None:
        lines.append(
            _indented(
                scores.stages.map("{:,.0f}".format).rename(
                    index="stage {}".format, columns={"ecl": "ECL"}
                )
            )
        )
    if scores.adjustments is not None:
        lines.append(adjustment_sentence(scores))
    if scores.movement is not None:
        grid, earlier = movement_grid(scores).map(decimals(0)), facts["previous"]
        lines += [
            f"The ECL's movement since {earlier['as_of']}:",
            _indented(grid),
            *earlier["notes"],
        ]
    if (ranges := range_table(scores)) is not None:
        lines += ["90% ranges:", _indented(ranges), *untold_sentences(scores)]
    return "\n".join(lines + [f"Note: {note}" for note in scores.notes])


def loan_summary(view: LoanView) -> str:
    months = view.curve.index.get_level_values("month")
    shown = view.curve[months.isin([1, 3, 6, 12, 24, 36, 60, 120, 240, months.max()])]
    lines = [
        f"Loan {view.loan_id} is {view.state} at {view.as_of}.",
        "Its chance of each state, by months ahead:",
        _indented(shown.map(percent)),
    ]
    if view.pds is not None and view.explanation is not None:
        first, (own, book) = view.pds.index[0], view.pds.iloc[0]
        parts = view.explanation.loc[first].rename(columns={"pd_12m": "points of PD"})
        parts["points of PD"] = (100 * parts["points of PD"]).map(decimals(3, "+"))
        lines += [
            f"Under {first} its 12-month PD is {percent(own)}, against the book's {percent(book)}. "
            "The gap comes from:",
            _indented(parts),
        ]
    if view.intervals is not None:
        lines += [
            "90% ranges of its PDs. They leave out any error in how its own features act:",
            _indented(view.intervals.map(percent)),
        ]
    lines += ["Its mean transition matrix:", _indented(view.matrix.map(percent))]
    if view.fundamental is None:
        return "\n".join([*lines, "The horizon cuts its life short, so it has no N."])
    lines.append(f"N in months. The row of {view.state} is its expected time in each state:")
    return "\n".join([*lines, _indented(view.fundamental.map("{:.2f}".format))])


def evaluation_summary(evaluation: Evaluation) -> str:
    lines = [
        scope(evaluation),
        _indented(_nll_table(evaluation)),
        *(f"{found.topic}: {found.text}" for found in evaluation.findings),
    ]
    if evaluation.discrimination is not None:
        from rollcast.report.evaluation_tables import headline_gini

        months, gini = headline_gini(evaluation.discrimination)
        figures = " and ".join(f"{value:.2f} among {name} loans" for name, value in gini.items())
        lines.append(f"Discrimination: the {months}-month Gini is {figures}.")
    return "\n".join(lines + [f"Note: {note}" for note in evaluation.notes])


def scope(evaluation: Evaluation) -> str:
    facts, comparison = evaluation.facts, evaluation.comparison
    kind = "simulated moves" if facts["simulated"] else "moves"
    return (
        f"Measured {facts['measured']}: {comparison.moves:,} {kind} of {comparison.loans:,} loans, "
        f"arriving from {facts['first']} to {facts['last']}."
    )


def _nll_table(evaluation: Evaluation) -> pd.DataFrame:
    table = evaluation.overview
    bounds = zip(table["low"], table["high"], strict=True)
    columns = {
        "NLL": table["nll"].map("{:.5f}".format),
        "model less this": ["" if pd.isna(gap) else f"{gap:+.5f}" for gap in table["difference"]],
        "95% interval": [
            "" if pd.isna(low) else f"{low:+.5f} to {high:+.5f}" for low, high in bounds
        ],
    }
    return pd.DataFrame(columns)


def _indented(table: pd.DataFrame) -> str:
    return textwrap.indent(table.to_string(index_names=False), "  ")
