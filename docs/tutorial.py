# %% [markdown]
# # Tutorial: from a loan tape to a provision
#
# You will look at a tape, train a model on it, validate the model, and set a provision under three
# scenarios. Then you will redo one loan's figure by hand, and explain the next quarter's movement.
# All loans here are simulated, so no figure describes a real book. The code runs in a few minutes,
# and writes a folder `tutorial/`. Delete that folder before you run it again.
#
# This page is also a [notebook](tutorial.ipynb) and a [script](tutorial.py). The
# [glossary](glossary.md) defines its terms.
#
# ## 1. Look at the tape
#
# A *tape* has a row for each loan and month. It needs `loan_id`, `date` and `state`. Every other
# column is something that the model may learn from. For your own book, pass the path of a
# [CSV, Parquet or Excel file](data.md) wherever this page passes `tape`.

# %%
import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rollcast

book = rollcast.simulate(loans=8000, seed=0)
tape, economy = book.loans, book.macro
tape[["loan_id", "date", "state", "balance", "rate", "credit_score"]].head(3)

# %% [markdown]
# `inspect` reads the tape as training will, and counts how its loans end. Check that count first.
# If charged-off loans simply drop off a tape, any model will learn a PD that is too low.

# %%
look = rollcast.inspect(tape)
look

# %%
look.plot()

# %% [markdown]
# There is no warning, and arrears rise in three recessions. On a real tape, each warning names the
# setting that mends it.
#
# ## 2. Train
#
# Each month a loan makes a *move*: from `performing` to `dpd30` (30 days past due), say, or to the
# state that it was already in. The model learns the chance of every move, given the loan's columns,
# its past arrears and the economy.
#
# ![The states of a loan, and the usual moves between them](images/states.svg)
#
# We keep the years from 2015 out of training, to test on later. We also ask for a logistic
# regression as a *challenger*: a simpler model, fitted on the same data, that ours should beat.

# %%
run = rollcast.train(
    tape, economy, split={"test_from": "2015-01"}, challengers=["logit"], out="tutorial/run"
)
run

# %% [markdown]
# The figure is the *negative log-likelihood* (NLL): the mean of -log(the chance that the model gave
# to the move that happened). Lower is better. Most moves are easy to foresee, since most loans just
# go on paying, so a gain in the third decimal is a real one.
#
# ## 3. Read TensorBoard
#
# Run `tensorboard --logdir tutorial/run/tensorboard` in a terminal, and open the address that it
# prints. Under *Scalars*, look at two curves, both measured on loans that were not trained on.
# `nll/one_month` is the accuracy for next month. `nll/all_origins` adds moves that are forecast
# from months or years before. It is measured after each *epoch*, or pass over the data, and decides
# which epoch is kept. Here are the same logs:

# %%
logs = EventAccumulator("tutorial/run/tensorboard/model")
print([round(point.value, 4) for point in logs.Reload().Scalars("nll/one_month")][:4])
run.plot()

# %% [markdown]
# Epoch 0 is the untrained network, which equals a plain matrix of counted roll rates. A healthy run
# falls steeply from there and levels off. If the curve barely falls, your columns tell little.
# Under *Images*, the predicted matrix should look like the observed one.
#
# ## 4. Validate
#
# `evaluate` measures the run on the years that it never saw.

# %%
evaluation = rollcast.evaluate(run, out="tutorial/evaluation")
evaluation

# %% [markdown]
# `difference` is the model's NLL less the other's, with a 95% interval, so below 0 the model wins.
# `cohort` is the plain matrix. `truth` is the simulator's own score, which no model can expect to
# beat. Next, do the PDs rank loans well? A Gini of 0 is chance, and 1 is perfect.

# %%
ranked = evaluation.discrimination.query("months == 12 and not in_training")
ranked.pivot_table("gini", "predictor", "population").round(2)

# %% [markdown]
# Loans in arrears are easy to pick out, so the performing loans are the harder test. Ranking is not
# enough for a provision, which needs the right level. A *backtest* goes back to a past month, the
# *origin*, forecasts the loans then on the book, and compares that with what they went on to do.

# %%
evaluation.plot()

# %% [markdown]
# The thick line should pass through the dots' intervals. These forecasts were given the economy
# that followed, so they test the model and not anyone's view of the economy.
# `tutorial/evaluation/report.html` has every check, and its verdicts are these:

# %%
for finding in evaluation.findings:
    print(f"{finding.status:6} {finding.topic}")

# %% [markdown]
# `watch` calls for a look, and `fail` for a remedy. Here the PD of some grade tested too low, which
# may be chance when a dozen grades are tested.
#
# ## 5. Score three scenarios
#
# Now set the provision at the end of September 2019. A *scenario* is a path of the economy. You can
# give [tables](macro.md#scenarios), or describe *shocks* to a baseline as we do here: unemployment
# in points, and house prices (`hpi`) in percent. A shock builds up over a year. Unemployment then
# drifts back, and house prices keep their new level. The baseline follows the history as far as it
# goes, which here is three months that you would not have known in September, and then returns to
# the long-run means. We take a loss given default (LGD) of 35%.

# %%
shocks = {"upturn": {"unemployment": -1, "hpi": 5}, "slump": {"unemployment": 3, "hpi": -15}}
policy = {"shocks": shocks, "lgd": 0.35, "by": ["purpose"]}
september = rollcast.score(
    run,
    tape,
    as_of="2019-09",
    weights={"baseline": 0.5, "upturn": 0.3, "slump": 0.2},
    intervals=True,
    curves=True,
    out="tutorial/september",
    **policy,
)
september

# %% [markdown]
# `pd_horizon` is the lifetime PD, since we gave no horizon. `ecl` is the expected credit loss under
# IFRS 9, and the provision is its weighted mean. A warning would tell you if a scenario went beyond
# anything in the training years. How sure are these figures? The plot shows the cumulative PD, and
# the table under it the ECL.

# %%
september.plot("fans")

# %%
ranges = september.intervals.query("figure == 'ecl'").set_index("scenario")
ranges.drop(columns="figure").round().astype(int)

# %% [markdown]
# Both are 90% [ranges](intervals.md). `low` to `high`, the darker band, is the doubt about the
# expected value: what the training data leave open, and an allowance for the model being wrong. The
# outcome's range adds the luck of what will really happen.
#
# Most of the provision sits on the few loans that are behind. Stage 1 provides for the defaults of
# the next 12 months, stage 2 for those of the whole life, and stage 3 for a default today.

# %%
september.reasons.round().astype(int)

# %% [markdown]
# Two defaults shape this table. Only arrears put a loan in stage 2: give `origination_pd` for a
# rise in the PD to do so too. And loans at 90 days are in stage 3, though this run counts a default
# only at 180 days. For IFRS 9, train with `data={"default_at": 90}`, so that the two agree.
#
# ## 6. Work one loan by hand
#
# Take the largest provision in stage 2. For each month ahead, its loss is
#
#     the chance of defaulting in that month × LGD × exposure × discount factor
#
# `curves` has the chance of having defaulted *by* each month, and the exposure: what the loan would
# then owe. The discount factor follows from the loan's own rate.

# %%
loans = september.loans
chosen = loans.loc[loans.query("stage == 2")["weighted_ecl"].idxmax()]
rate = tape.loc[tape["loan_id"] == chosen["loan_id"], "rate"].iloc[-1] / 100

months = september.curves[september.curves["loan_id"] == chosen["loan_id"]]
worked = months[["scenario", "month", "default", "exposure"]].assign(
    chance=months.groupby("scenario")["default"].diff().fillna(months["default"]),
    discount=(1 + rate / 12) ** -months["month"],
)
worked["loss"] = worked["chance"] * 0.35 * worked["exposure"] * worked["discount"]
worked.head(4).set_index(["scenario", "month"]).round(4)

# %% [markdown]
# The exposure is level at first, because a loan that defaults so soon has made no further payment.
# A stage 2 loan is provided for over its whole life, so add up all its months, and weight the
# scenarios. For a stage 1 loan you would stop at month 12.

# %%
by_hand = worked.groupby("scenario")["loss"].sum() @ september.overview["weight"]
print(f"By hand: {by_hand:,.2f}. By rollcast: {chosen['weighted_ecl']:,.2f}.")
assert np.isclose(by_hand, chosen["weighted_ecl"])

# %% [markdown]
# `tutorial/september/provision.xlsx` does the same in spreadsheet formulas, for your auditor. To
# see why this loan's PD is so far above the book's, look it up:

# %%
rollcast.look_up(run, tape, chosen["loan_id"], as_of="2019-09", shocks=shocks).plot()

# %% [markdown]
# ## 7. Explain the next quarter
#
# Three months later the book has changed, and your economists give the slump more weight. Score
# again, and name September's result as `previous`.

# %%
december = rollcast.score(
    run,
    tape,
    as_of="2019-12",
    weights={"baseline": 0.5, "upturn": 0.1, "slump": 0.4},
    previous="tutorial/september",
    out="tutorial/december",
    **policy,
)
december.plot("movement")

# %% [markdown]
# The steps add up exactly. Loans that were repaid or written off release their provision, and loans
# that fell behind add to it through the stage transfers. The economic outlook holds the new
# weights. `run or settings` is 0, since the model and the policy are the same.
# [The quarter-end](quarter-end.md) defines each step. Last, where does the risk sit?

# %%
segments = december.segments.query("scenario == 'baseline'").set_index("segment")
segments[["loans", "pd_12m", "coverage"]].round(4)

# %% [markdown]
# `tutorial/december/report.html` puts all this on one page for a credit committee.
#
# ## Where next
#
# Each function is also a command, with the same settings. On your own files:
#
# ```text
# rollcast inspect data.path=loans.csv out=look
# rollcast train data.path=loans.csv macro.path=macro.csv split.test_from=2023-01 out=run
# rollcast evaluate run=run out=evaluation
# rollcast score run=run data.path=loans.csv lgd=0.35 previous=last-quarter out=this-quarter
# ```
#
# - [Recipes](recipes.md) for cards, balloon loans, ratings and a file with a row per loan.
# - [The provision](loss.md) for LGDs from collateral, limits and stage rules.
# - [The method](method.md), if you have to defend the model.
