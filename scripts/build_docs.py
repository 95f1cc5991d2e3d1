"""Remake the manual's generated pages. It needs `pip install -e ".[docs]"`.

    python scripts/build_docs.py              the settings page and the tutorial
    python scripts/build_docs.py settings     one of them

The tutorial's source is docs/tutorial.py. It is run once, and kept as a notebook and as a page.
"""

import base64
import re
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import Any

from settings_page import settings_page

DOCS = Path(__file__).parents[1] / "docs"


def settings() -> None:
    (DOCS / "settings.md").write_text(settings_page(), encoding="utf-8")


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
    for task in sys.argv[1:] or ["settings", "tutorial"]:
        {"settings": settings, "tutorial": tutorial}[task]()
