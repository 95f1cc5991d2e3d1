"""Train the transition transformer and save a run.

  rollcast train data.path=loans.csv macro.path=macro.csv split.test_from=2015-01 out=runs/first
  rollcast train data=fannie data.path=2017Q1.zip macro.path=history.csv out=runs/fannie
  rollcast train config=my-book.yaml out=runs/mine
  rollcast train -m model.width=16,32 out=runs/sweep

data.path        a row per loan and month, with loan_id, date and state; other columns are features.
                 Without it, a simulated book is used
data.columns     your names for the columns, as in data.columns.loan_id=Account
data.codes       your codes for the states, as in data.codes.W=default
data.default_at  the days past due that count as default; 90 for IFRS 9
macro.path       the economic history; without it, no scenario can be scored
split            test_from holds out later months, and test_share whole loans
challengers      of cohort, logit and lightgbm; by default all that are installed

If training is interrupted, the same command resumes it. Groups: data=panel|fannie|freddie,
model=default|small|large, trainer=default|gpu|ddp, experiment=quick|ifrs9|crisis.
See docs/training.md, docs/data.md and docs/macro.md.
"""

from dataclasses import dataclass, fields

from omegaconf import MISSING

from rollcast.api.training import train_run
from rollcast.report.summaries import training_summary
from rollcast.run.settings import RunSettings


@dataclass
class Config(RunSettings):
    out: str = MISSING


def run(config: Config) -> None:
    settings = RunSettings(
        **{entry.name: getattr(config, entry.name) for entry in fields(RunSettings)}
    )
    if trained := train_run(settings, config.out):
        print(training_summary(trained))
