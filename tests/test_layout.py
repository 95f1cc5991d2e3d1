import ast
from graphlib import TopologicalSorter
from pathlib import Path

import rollcast

SOURCE = Path(rollcast.__file__).parent
LAYERS = [
    "errors", "states", "outputs", "progress", "markov", "ctmc", "data", "model", "training",
    "evaluation", "scoring", "report", "api", "commands", "__main__", "__init__",
]  # fmt: skip
ONLY_IN = {
    "hydra": {"commands"},
    "omegaconf": {"commands"},
    "lightning": {"training", "report"},
    "matplotlib": {"report"},
    "pandas": set(LAYERS) - {"markov", "ctmc", "model"},
}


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
        and LAYERS.index(name.split(".")[1]) > LAYERS.index(module.split(".")[1])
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
        if module.split(".")[1] not in ONLY_IN.get(name.split(".")[0], LAYERS)
    ]
    assert strays == []
