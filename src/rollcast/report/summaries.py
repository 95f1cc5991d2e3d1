"""What `rollcast train` and `rollcast loan` print."""

import shlex
import shutil
import sys
from pathlib import Path

from rollcast.data.loans.endings import endings_line
from rollcast.diagnostics import reported
from rollcast.outputs import percent
from rollcast.report.blocks import TERMINAL
from rollcast.report.formats import POINTS
from rollcast.report.render import indented, terminal_text
from rollcast.report.response import response_section
from rollcast.report.run_record import describe_evidence, describe_parent, training_span
from rollcast.run.saved import HEADLINE, Run, best_validation
from rollcast.scoring.lookup import LoanView
from rollcast.states import describe

NOTES_SHOWN = ("layout", "macro_direction", "exceptional_periods", "industry_prior")


def training_summary(run: Run) -> str:
    """For the command that trained it, whose collector still holds the notes on reading."""
    audit, moves, (first, last) = run.provenance.audit, run.provenance.moves, training_span(run)
    history, parent = run.history, describe_parent(run)
    best = best_validation(history)
    kind = "simulated transitions" if run.provenance.simulated else "transitions"
    names, guessed = (run.macro.names, run.macro.headings) if run.macro else (("none",), {})
    economy = ", ".join(f"{n} (guessed from {guessed[n]})" if n in guessed else n for n in names)
    lines = [
        f"Trained on {moves['train']:,} {kind} from {first} to {last}; "
        f"{moves['validation']:,} for validation, {moves['test']:,} kept for the test.",
        f"Read {audit['rows_read']:,} rows and excluded {audit['rows_set_aside']:,} "
        f"(audit.json). Macro variables: {economy}.",
        *(found.text for found in reported() if found.code in NOTES_SHOWN),
        describe_evidence(run),
        terminal_text(response_section(run, TERMINAL)),
        describe(run.states),
        endings_line(audit["endings"]),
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


def loan_summary(view: LoanView) -> str:
    months = view.curve.index.get_level_values("month")
    shown = view.curve[months.isin([1, 3, 6, 12, 24, 36, 60, 120, 240, months.max()])]
    lines = [
        f"Loan {view.loan_id} is {view.state} at {view.as_of}.",
        "Its chance of each state, by months ahead:",
        indented(shown.map(percent)),
    ]
    if view.pds is not None and view.explanation is not None:
        first, (own, book) = view.pds.index[0], view.pds.iloc[0]
        parts = view.explanation.loc[first].rename(columns={"pd_12m": "points of PD"})
        parts["points of PD"] = parts["points of PD"].map(POINTS.write)
        lines += [
            f"Under {first} its 12-month PD is {percent(own)}, against the book's {percent(book)}. "
            "The gap comes from:",
            indented(parts),
        ]
    if view.intervals is not None:
        lines += [
            "90% intervals of its PDs. They leave out any error in how its own features act:",
            indented(view.intervals.map(percent)),
        ]
    lines += ["Its mean transition matrix:", indented(view.matrix.map(percent))]
    if view.fundamental is None:
        return "\n".join([*lines, "The horizon cuts its life short, so it has no N."])
    lines.append(f"N in months. The row of {view.state} is its expected time in each state:")
    return "\n".join([*lines, indented(view.fundamental.map("{:.2f}".format))])
