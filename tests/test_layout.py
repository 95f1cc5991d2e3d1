import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import rollcast

SOURCE = Path(rollcast.__file__).parent
# Each line imports only from lines below it, and the names on one line not from each other.
LAYERS = """
    __init__ __main__
    commands
    api
    report
    portfolio
    provision evaluation
    scoring
    training
    run scenarios
    challengers classical.continuous loss
    forecast classical.discrete
    classical.__init__ model
    features simulator inspection
    data.macro data.ratings
    data.read
    data.agency
    data.layouts
    data.loans
    data.tables
    data.audit data.calendar data.__init__
    markov.continuous contracts
    markov.discrete markov.__init__
    states devices outputs progress results options
    diagnostics
    processes
    errors state_names
"""
HEIGHT = {name: -depth for depth, line in enumerate(LAYERS.splitlines()) for name in line.split()}
ONLY_IN = {
    "hydra": {"commands"},
    "omegaconf": {"commands"},
    "lightning": {"training", "report", "processes"},
    "matplotlib": {"report"},
    "pandas": set(HEIGHT)
    - {"markov.discrete", "markov.continuous", "contracts", "features", "model", "forecast"},
    "torch": set(HEIGHT)
    - {name for name in HEIGHT if name.startswith("data.")}
    - {"simulator", "inspection"},
}


def home(dotted):
    _, *parts = dotted.split(".")
    return ".".join(parts[: 2 if parts[0] in ("data", "markov", "classical") else 1])


def imports():
    """Each module's imports, those inside functions included, as dotted names."""
    found = {}
    for path in SOURCE.rglob("*.py"):
        names = found[".".join(("rollcast", *path.relative_to(SOURCE).with_suffix("").parts))] = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                names += [f"{node.module}.{alias.name}" for alias in node.names]
    return found


def test_imports_run_one_way():
    upward = [
        (module, name)
        for module, names in imports().items()
        for name in names
        if name.startswith("rollcast.")
        and home(name) != home(module)
        and HEIGHT[home(name)] >= HEIGHT[home(module)]
    ]
    assert upward == []


def test_no_modules_import_each_other():
    modules = imports()
    needs = {
        module: {part for name in names for part in (name, name.rpartition(".")[0])} & set(modules)
        for module, names in modules.items()
    }
    order = list(TopologicalSorter(needs).static_order())
    assert order.index("rollcast.errors") < order.index("rollcast.states")


def test_frameworks_stay_in_their_layers():
    strays = [
        (module, name)
        for module, names in imports().items()
        for name in names
        if home(module) not in ONLY_IN.get(name.split(".")[0], HEIGHT)
    ]
    assert strays == []


def test_the_manual_lists_the_packages_in_this_order():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\d+) \| `(\w+)", page, re.M)
    levels = {name: int(level) for level, name in rows}
    heights = {name.split(".")[0]: HEIGHT[name] for name in HEIGHT if not name.startswith("_")}
    assert set(levels) == set(heights)
    assert all((levels[a] > levels[b]) == (heights[a] > heights[b]) for a in levels for b in levels)


def test_no_two_classes_share_a_name():
    sources = (path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == ["Config"]  # one per command
