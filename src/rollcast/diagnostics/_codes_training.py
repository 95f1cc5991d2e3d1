"""Codes of the warnings of training and evaluation."""

TRAINING: dict[str, str] = {
    "trial_run": "trainer.fast_dev_run left the network untrained",
    "training_timed_out": "trainer.max_time ended training early",
    "no_default_in_training": "No training move ends in default, so the PDs rest on a prior alone",
    "short_macro_history": "A macro index has under a year of history before the first move",
    "no_test_set": "The run has no test set, so only its validation loans can be measured",
    "in_sample_moves": "Some of the moves that are measured were trained on",
    "init_lacks_columns": "Columns are left out, as the run in init was not trained on them",
    "init_simulated": "The run in init learnt from simulated loans, and the new loans are real",
    "init_doubtful_history": "The run in init learnt from a history that failed a data check",
    "init_saw_test_months": "The run in init was trained on months that are now measured",
    "challenger_columns_missing": "Columns that the challengers were fitted on are absent",
}
