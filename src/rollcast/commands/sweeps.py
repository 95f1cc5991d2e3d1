"""The folders of a sweep's jobs, and the table of its runs."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from rollcast.commands.grammar import parsed, restored


class Trial(NamedTuple):
    """What a command gives a sweep to choose by."""

    nll: float
    measured_on: str  # equal where two NLLs are of the same moves


def swept_values(job: list[str], fixed: list[str]) -> list[str]:
    """The overrides of a job that were not typed as they stand."""
    # Compared as parsed, since a sweeper may write them in its own way.
    typed = [(o.key_or_group, o.value()) for o in map(parsed, fixed) if o]
    own = [o for o in map(parsed, job) if o and (o.key_or_group, o.value()) not in typed]
    lines = (str(o.input_line) for o in own if o.key_or_group != "out")
    return [restored(line).lstrip("+").replace("'", "") for line in lines]


def job_name(number: int, swept: list[str]) -> str:
    """Fit to name a folder."""
    return re.sub(r"[^\w.=-]+", "_", "_".join([str(number), *swept]))[:120]


def record(scratch: Path, number: int, trial: Trial, swept: list[str], out: str) -> None:
    """In a file, since a launcher may run jobs in other processes."""
    job = trial._asdict() | {"job": number, "swept": swept, "out": out}
    if scratch.is_dir():
        (scratch / f"job_{number}.json").write_text(json.dumps(job), encoding="utf-8")


def sweep_table(scratch: Path) -> str | None:
    jobs: list[dict[str, Any]] = [json.loads(f.read_bytes()) for f in scratch.glob("job_*.json")]
    if not jobs:
        return None
    jobs.sort(key=lambda job: (job["nll"], job["job"]))
    lines = ["", "The sweep's runs, best first:", "  job  validation NLL  settings"]
    lines += [f"{job['job']:>5}  {job['nll']:>14.5f}  {' '.join(job['swept'])}" for job in jobs]
    if len({job["measured_on"] for job in jobs}) > 1:
        lines.append(
            "These runs were validated on different moves or states, so their NLLs cannot be "
            "compared. Measure them on the same loans with `rollcast evaluate`."
        )
    else:
        lines.append(f"The best is in {jobs[0]['out']}.")
    return "\n".join(lines)
