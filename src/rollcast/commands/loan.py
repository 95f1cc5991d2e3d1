"""Show one loan's curve, mean transition matrix and fundamental matrix.

  rollcast loan run=RUN data.path=loans.csv id=L000042
  rollcast loan run=RUN data.path=loans.csv id=L000042 'shocks={slump:{unemployment:3}}' out=loan

id is the loan's. as_of, horizon, scenarios, shocks, redate and response are as in `score`.
With out, the tables are also written as CSV. data.* and macro.* settings default to the run's.
"""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from rollcast.commands.imports import importing
from rollcast.commands.sections import RunInputs, required_loans, run_arguments


@dataclass
class Config(RunInputs):
    id: str = MISSING
    as_of: str | None = None
    horizon: int | None = None
    scenarios: list[str] = field(default_factory=list)
    shocks: dict[str, Any] = field(default_factory=dict)
    redate: bool = False
    response: dict[str, Any] = field(default_factory=dict)
    out: str | None = None


def run(config: Config) -> None:
    with importing():
        from rollcast import outputs
        from rollcast.api.scoring import look_up
        from rollcast.report.summaries import loan_summary

    arguments = run_arguments(config, "loan")
    del arguments["out"]
    view = look_up(loans=required_loans(config), loan_id=arguments.pop("id"), **arguments)
    print(loan_summary(view))
    if config.out is not None:
        with outputs.staged(config.out, "loan") as folder:
            for name in ("curve", "matrix", "fundamental", "intervals"):
                if (table := getattr(view, name)) is not None:
                    outputs.write_csv(folder / f"{name}.csv", table.reset_index())
        print(f"The tables are in {config.out}.")
