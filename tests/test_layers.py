"""The package's layout."""

import ast
from pathlib import Path

from helpers import ROOT

from smm_lightning.objectives.estimators import ESTIMATORS

SOURCE = ROOT / "smm_lightning"
# Each part may import only those before it.
ORDER = [
    "errors",
    "maths",
    "data",
    "readers",
    "nets",
    "optim",
    "moments",
    "datasets",
    "wrapping",
    "nuisance",
    "linear_iv",
    "objectives",
    "start",
    "training",
    "planning",
    "inference",
    "metrics",
    "lightning",
    "functional",
    "plots",
    "cli",
    "__init__",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, path
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_downward_and_training_is_free_of_lightning():
    for path in SOURCE.rglob("*.py"):
        own = ORDER.index(Path(path.relative_to(SOURCE).parts[0]).stem)
        for package, *rest in imports(path):
            assert package != "smm_lightning" or ORDER.index(rest[0]) <= own, path
            if package in ("lightning", "torchmetrics"):
                assert own >= ORDER.index("metrics"), path


def test_the_root_is_small():
    assert len(list(SOURCE.glob("*.py"))) <= 10
    assert len(list(SOURCE.glob("*/__init__.py"))) <= 12


def test_only_the_table_knows_estimators_by_name():
    for folder in ORDER[ORDER.index("start") : ORDER.index("metrics")]:
        for path in (SOURCE / folder).glob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text()))
            texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
            assert not texts & ESTIMATORS.keys(), path


def test_no_part_gets_the_whole_plan():
    for folder in ORDER[: ORDER.index("metrics")]:
        for path in (SOURCE / folder).glob("*.py"):
            names = {name for *_, name in imports(path)}
            assert "Plan" not in names, path
