"""Train the transition transformer and save a run.

  rollcast train data.path=loans.csv macro.path=macro.csv split.test_from=2015-01 out=runs/first
  rollcast train data=fannie data.path=2017Q1.zip macro.path=history.csv out=runs/fannie
  rollcast train config=my-book.yaml out=runs/mine
  rollcast train -m model.width=16,32 out=runs/sweep

Without data.path it trains on a simulated book. If training is interrupted, the same command
resumes it. Groups: data=panel|fannie|freddie, model=default|small|large,
trainer=default|gpu|ddp, experiment=quick|ifrs9|crisis. docs/training.md explains each setting.
"""

from dataclasses import dataclass, fields

from omegaconf import MISSING

from rollcast.api.training import train_run
from rollcast.report.summaries import training_summary
from rollcast.training.settings import RunSettings


@dataclass
class Config(RunSettings):
    out: str = MISSING


def run(config: Config) -> None:
    settings = RunSettings(
        **{entry.name: getattr(config, entry.name) for entry in fields(RunSettings)}
    )
    if trained := train_run(settings, config.out):
        print(training_summary(trained))
