"""Loan tapes drawn from a known chain, for tests to spoil."""

import functools
import warnings

import numpy as np
import pandas as pd

import rollcast
from rollcast.commands.grammar import read_value
from rollcast.diagnostics import deferred

STATES = np.array(["performing", "dpd30", "dpd60", "dpd90", "default", "prepaid"])
CHAIN = np.array(
    [
        [0.90, 0.07, 0, 0, 0, 0.03],
        [0.35, 0.20, 0.45, 0, 0, 0],
        [0.15, 0.10, 0.15, 0.60, 0, 0],
        [0.05, 0, 0.05, 0.45, 0.45, 0],
    ]
)
LAST = "2021-06"


@functools.cache
def _drawn(loans):
    random, rows = np.random.default_rng(0), []
    for loan in range(loans):
        state, rate = 0, random.uniform(3, 9)
        for age, month in enumerate(pd.period_range(end=LAST, periods=18, freq="M").astype(str)):
            balance = 0 if state > 3 else (1000 + loan) * (1 - age / 60)
            rows.append((f"L{loan}", month, STATES[state], balance, rate, 60 - age))
            if state > 3:
                break
            state = random.choice(6, p=CHAIN[state])
    columns = ["loan_id", "date", "state", "balance", "rate", "remaining_term"]
    return pd.DataFrame(rows, columns=columns)


def tape(loans=300):
    """A sound tape. A loan's last row, if it ends, is its exit with a balance of 0."""
    return _drawn(loans).copy()


def is_exit(loans):
    return loans["state"].isin(["default", "prepaid"])


def warned(function, *arguments, **keywords):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rollcast.RollcastWarning)
        result = function(*arguments, **keywords)
    ours = (w.message for w in caught if w.category is rollcast.RollcastWarning)
    return result, " ".join(map(str, ours))


def diagnosed(function, *arguments, **keywords):
    """The warnings of an inner function, each with its code."""
    with deferred() as found:
        function(*arguments, **keywords)
    return [diagnostic for diagnostic in found if diagnostic.is_warning]


def counts(loans, **data):
    """The counted moves, and the warnings."""
    result, text = warned(rollcast.estimate, loans, data=data)
    return result.counts, text


def remedy(text, setting):
    """The value that a message proposes for a `data` setting, as the command line would read it."""
    written = text[text.index(f"'data.{setting}=") :].split("'")[1]
    return {setting: read_value(written.partition("=")[2])}


def quick_run(loans, **data):
    trainer = {"max_epochs": 1, "progress": False}
    return rollcast.train(loans, data=data, trainer=trainer, model={"members": 1}, challengers=[])
