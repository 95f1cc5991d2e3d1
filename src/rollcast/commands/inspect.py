"""Look at a loan tape before training: how it is read, how its loans end, and what they did.

  rollcast inspect data.path=loans.csv out=look
  rollcast inspect data=fannie data.path=2017Q1.zip out=look

It takes the data.* settings of `rollcast train`, and gives the same warnings. Mend each with the
setting that it names, and then train with those settings. See docs/inspect.md.
"""

from dataclasses import asdict, dataclass, field

from omegaconf import MISSING

from rollcast.api.inspection import inspect
from rollcast.data.loans.settings import NO_LOANS, DataSettings
from rollcast.diagnostics import DiagnosticSettings
from rollcast.errors import InputError
from rollcast.report.inspection import inspection_summary


@dataclass
class Config(DiagnosticSettings):
    data: DataSettings = field(default_factory=DataSettings)
    out: str = MISSING  # the folder for the results


def run(config: Config) -> None:
    if config.data.path is None:
        raise InputError(NO_LOANS)
    print(inspection_summary(inspect(config.data.path, data=asdict(config.data), out=config.out)))
    print(f"The tables are in {config.out}. Start with report.html.")
