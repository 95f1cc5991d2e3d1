"""docs/diagnostics.md: its written guide, and then the list of codes from diagnostics/codes.py."""

from pathlib import Path

from rollcast.diagnostics import codes

PAGE = Path(__file__).parents[1] / "docs/diagnostics.md"
MARK = "<!-- scripts/build_docs.py generates the rest from src/rollcast/diagnostics/codes.py. -->"
# A group of codes.py that is not named here is headed by its own name.
HEADINGS = {
    "LOANS": "Reading loans",
    "HISTORY": "Signs that a history is untrue",
    "ECONOMY": "Macro data and scenarios",
    "TRAINING": "Training and evaluation",
    "LOSSES": "Realised losses and schedules",
    "PROVISION": "The provision",
    "MATRICES": "Matrices, rating histories and generators",
    "READING_NOTES": "Notes on how the input was read",
    "METHOD_NOTES": "Notes on the method",
}


def groups() -> dict[str, dict[str, str]]:
    """Each dictionary that CODES is made of, by name and in the order of CODES."""
    found = {
        name: group
        for name, group in vars(codes).items()
        if name.isupper() and name != "CODES" and isinstance(group, dict) and group
    }
    order = list(codes.CODES)
    return dict(sorted(found.items(), key=lambda named: order.index(next(iter(named[1])))))


def diagnostics_page() -> str:
    guide, _ = PAGE.read_text(encoding="utf-8").split(MARK)
    parts = [f"{guide}{MARK}\n"]
    for name, group in groups().items():
        heading = HEADINGS.get(name, name.replace("_", " ").capitalize())
        rows = "".join(f"| `{code}` | {meaning} |\n" for code, meaning in group.items())
        parts.append(f"### {heading}\n\n| Code | Meaning |\n|---|---|\n{rows}")
    return "\n".join(parts)
