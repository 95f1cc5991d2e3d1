"""An account of every row that was read."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

AFTER_THE_END, AS_SET = "after the loan's end", "after an end that a setting gave"
SET_ASIDE_LIMIT = 0.03  # the share of rows that may be set aside without a warning
FEWEST_ROWS = 5  # behind that warning


@dataclass
class Audit:
    """Rows read = rows used + rows set aside. A recoded row is still used."""

    rows_read: int = 0
    set_aside: Counter[str] = field(default_factory=Counter)
    recoded: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # the notes that users must not miss
    doubts: list[str] = field(default_factory=list)  # the warnings that the history is untrue
    endings: dict[str, int] = field(default_factory=dict)  # loans, by how they end
    columns: dict[str, str] = field(default_factory=dict)  # what each heading was read as
    statuses: dict[str, list[str]] = field(default_factory=dict)  # those read as each state

    def warn(self, message: str) -> None:
        self.notes.append(message)
        self.warnings.append(message)

    def doubt(self, message: str) -> None:
        self.warn(message)
        self.doubts.append(message)

    def doubt_set_aside(self, limit: float, remedy: str = "") -> str | None:
        reasons = {why: n for why, n in self.set_aside.most_common() if n and why != AS_SET}
        share = sum(reasons.values()) / max(self.rows_read, 1)
        if sum(reasons.values()) < FEWEST_ROWS or share <= limit:
            return None
        return (
            f"{share:.1%} of the rows were set aside "
            f"({'; '.join(f'{why}: {n:,}' for why, n in reasons.items())}).{remedy} If they hold "
            f"nothing to learn, confirm with data.set_aside_limit={min(share + 0.01, 1):.2g}."
        )

    def noting(self, *notes: str) -> "Audit":
        return replace(self, notes=[*self.notes, *notes])

    @property
    def rows_used(self) -> int:
        return self.rows_read - self.set_aside.total()

    def to_dict(self) -> dict[str, Any]:
        return {
            "rows_read": int(self.rows_read),
            "rows_used": int(self.rows_used),
            "rows_set_aside": int(self.set_aside.total()),
            "set_aside": {why: int(n) for why, n in sorted(self.set_aside.items()) if n},
            "recoded": {why: int(n) for why, n in sorted(self.recoded.items()) if n},
            "notes": list(self.notes),
            "endings": dict(self.endings),
            "columns": dict(self.columns),
            "statuses": dict(self.statuses),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Audit":
        counts = Counter(saved["set_aside"]), Counter(saved["recoded"])
        reading = {name: saved[name] for name in ("endings", "columns", "statuses")}
        return cls(saved["rows_read"], *counts, list(saved["notes"]), **reading)
