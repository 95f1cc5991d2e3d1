"""Remake the manual's generated pages.

    python scripts/build_docs.py reference    settings.md, api.md and the codes in diagnostics.md
    python scripts/build_docs.py tutorial     the tutorial, which needs `pip install -e ".[docs]"`
    python scripts/build_docs.py              both

The tutorial's source is docs/tutorial.py. It is run once, and kept as a notebook and as a page.
"""

import base64
import re
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import Any

from api_page import api_page
from diagnostics_page import diagnostics_page
from settings_page import settings_page

DOCS = Path(__file__).parents[1] / "docs"
REFERENCE = {"settings.md": settings_page, "api.md": api_page, "diagnostics.md": diagnostics_page}


def reference() -> None:
    for name, page in REFERENCE.items():
        (DOCS / name).write_text(page(), encoding="utf-8")


def tutorial() -> None:
    import jupytext
    import nbclient
    import nbformat

    notebook = jupytext.read(DOCS / "tutorial.py")
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    del notebook.metadata["jupytext"]
    for old in (DOCS / "images").glob("tutorial_*.png"):
        old.unlink()
    blocks = []
    for number, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = f"cell-{number}", {}
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
            continue
        for output in filter(lambda own: own.get("name") == "stderr", cell.outputs):
            # Warnings stay, without the places that they name. Progress bars go.
            output.text = "".join(re.findall(r"RollcastWarning: .*\n", output.text))
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
        blocks.append(f"```python\n{cell.source}\n```")
        blocks += [_shown(output, number, cell.source) for output in cell.outputs]
    nbformat.write(notebook, DOCS / "tutorial.ipynb")
    (DOCS / "tutorial.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def _shown(output: Any, number: int, code: str) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        name = f"images/tutorial_{number}.png"
        (DOCS / name).write_bytes(base64.b64decode(data["image/png"]))
        return f"![What {code.splitlines()[-1]} draws]({name})"
    lines = re.sub(r" +$", "", output.get("text") or data["text/plain"], flags=re.M).splitlines()
    return "\n".join(["```text", *(textwrap.fill(line, 110) for line in lines), "```"])


if __name__ == "__main__":
    tasks = {"reference": reference, "tutorial": tutorial}
    if not set(sys.argv[1:]) <= set(tasks):
        sys.exit(__doc__)
    for task in sys.argv[1:] or tasks:
        tasks[task]()
