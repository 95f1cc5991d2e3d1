"""The code of every warning and note, with its meaning. docs/diagnostics.md is made from this.

Users' jobs name these codes in `accept`, so a released code keeps its name and its meaning.
"""

from rollcast.diagnostics._codes_classical import ECONOMY, MATRICES
from rollcast.diagnostics._codes_loans import HISTORY, LOANS
from rollcast.diagnostics._codes_training import TRAINING

SETTINGS = {
    "uncoded": "TEMPORARY",
    "unused_setting": "A setting was given that can have no effect in this call",
}
LOSSES = {
    "missing_realised_losses": "Many defaults have no loss on file, and are left out of the LGD",
    "schedule_contradicted": "Balances on file do not follow the repayment schedule assumed",
}
SCORING: dict[str, str] = {}
# Notes on the input. They are in audit.json.
READING_NOTES = {
    "layout": "How lifetimes, histories or a wide table became rows by loan and period",
    "states": "The states, and what each was taken to mean",
    "reading": "Something else that was assumed or left out in reading a table",
    "macro_reading": "What was assumed in reading or extending the macro series",
}
# Notes on the method. They are a result's `notes`.
METHOD_NOTES = {
    "scenario_path": "How a scenario's path was completed",
    "loss_method": "How exposure, LGD, discounting and stages were worked out",
    "stated_response": "The response to the economy was stated, and not learnt",
    "evidence_limit": "A part of the evaluation is missing, or flatters the model",
    "matrix_method": "What a classical estimate, projection or generator rests on",
}

CODES = SETTINGS | LOANS | HISTORY | ECONOMY | TRAINING | LOSSES | SCORING | MATRICES
CODES |= READING_NOTES | METHOD_NOTES
