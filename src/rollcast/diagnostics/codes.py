"""The code of every warning and note, with its meaning. docs/diagnostics.md is made from this.

Users' jobs name these codes in `accept`, so a released code keeps its name and its meaning.
"""

from rollcast.diagnostics._codes_classical import ECONOMY, MATRICES
from rollcast.diagnostics._codes_loans import HISTORY, LOANS
from rollcast.diagnostics._codes_training import TRAINING

SETTINGS = {
    "unused_setting": "A setting was given that can have no effect in this call",
}
LOSSES = {
    "missing_realised_losses": "Many defaults have no loss on file, and are left out of the LGD",
    "schedule_contradicted": "Balances on file do not follow the repayment schedule assumed",
}
SCORING = {
    "unscored_loans": "Loans at as_of have no known state, or are in default with a blank balance",
    "absent_loans": "Loans that were live a period earlier have no row at as_of",
    "unusual_loans": "Values or labels of the book lie outside what training saw",
    "no_earlier_rows": "Most loans come without their history, so past arrears are unseen",
    "live_after_exit": "Loans are live again after a default or payoff, and stay in stage 2",
    "short_price_history": "Loans are older than the history of house prices",
    "unclassified_exits": "An exit counts neither as default nor as prepayment, and brings no loss",
    "delayed_stress": "With periods longer than a month, no scenario changes the first period",
    "stress_on_little_evidence": "A scenario stresses a variable that the history says little of",
    "macro_outside_training": "A scenario takes a variable outside the range seen in training",
    "adjustment_misses_loans": "An adjustment names an unknown label, or covers no live loan",
    "adjustment_of_unseen_transition": "An adjustment scales a transition that training never saw",
    "loan_not_explained": "One loan's PD is shown without the comparison with its book",
}
PROVISION = {
    "loss_input_is_feature": "A column of the loss is an input of the PD model too",
    "no_discount_rate": "Loans have no rate, so their losses are not discounted",
    "no_house_prices": "The run has no house price index, so collateral keeps its value",
    "unknown_amount_lent": "A history begins in default, so its collateral's value is a guess",
    "owed_past_maturity": "Loans owe a balance past maturity, but are not in arrears",
    "short_horizon": "Stage 1 covers less than 12 months for loans without a term",
    "limits_taken_as_cancellable": "Under CECL, all limits were taken to be cancellable at will",
    "unused_limit": "The tape has credit limits, but undrawn amounts bring no loss",
    "unused_forbearance": "Forborne loans may be in stage 1",
    "unused_stage_column": "The tape has a stage or watch-list column that no setting uses",
    "previous_shares_no_loan": "No loan of the previous result is on today's book",
}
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

CODES = SETTINGS | LOANS | HISTORY | ECONOMY | TRAINING | LOSSES | SCORING | PROVISION | MATRICES
CODES |= READING_NOTES | METHOD_NOTES
