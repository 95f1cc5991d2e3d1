"""What `rollcast evaluate` prints."""

import textwrap

import pandas as pd

from rollcast.evaluation.result import Evaluation


def evaluation_summary(evaluation: Evaluation) -> str:
    lines = [
        scope(evaluation),
        textwrap.indent(nll_table(evaluation).to_string(index_names=False), "  "),
        *(f"{found.topic}: {found.text}" for found in evaluation.findings),
    ]
    return "\n".join(lines + [f"Note: {note}" for note in evaluation.notes])


def scope(evaluation: Evaluation) -> str:
    facts, comparison = evaluation.facts, evaluation.comparison
    kind = "simulated moves" if facts["simulated"] else "moves"
    return (
        f"Measured {facts['measured']}: {comparison.moves:,} {kind} of {comparison.loans:,} loans, "
        f"arriving from {facts['first']} to {facts['last']}."
    )


def nll_table(evaluation: Evaluation) -> pd.DataFrame:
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
