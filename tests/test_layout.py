"""Imports run one way."""

import ast
import re

import pytest

from tests.support import ROOT

TOP_DOWN = [
    "cli",
    "simulation",
    "api",
    "delivery",
    "report",
    "survey",
    "steps",
    "pairwise",
    "estimator",
    "features",
    "io",
    "core",
    "_kernels",
]
LIBRARY, PLUGIN = ROOT / "dualreg_cy", ROOT / "flows/prefect_dualreg"


def imports_in(folder):
    """Each file with each name that it imports, in full."""
    for path in folder.rglob("*.py"):
        package = path.relative_to(LIBRARY.parent if path.is_relative_to(LIBRARY) else PLUGIN.parent).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else ()
                yield from ((path, ".".join([*base, *filter(None, [node.module, one.name])])) for one in node.names)


def test_every_folder_has_its_place_and_no_module_lies_loose():
    assert {path.parent.name for path in LIBRARY.glob("*/__init__.py")} == set(TOP_DOWN)
    assert [path.name for path in LIBRARY.glob("*.py")] == ["__init__.py"]


@pytest.mark.parametrize("folder", TOP_DOWN)
def test_a_folder_imports_only_those_below_it(folder):
    above = (*(f"dualreg_cy.{name}" for name in TOP_DOWN[: TOP_DOWN.index(folder)]), "prefect")
    assert [(path.name, name) for path, name in imports_in(LIBRARY / folder) if name.startswith(above)] == []


def test_only_delivery_and_the_cache_replace_or_remove_files():
    changing = re.compile(r"\.(unlink|rename|rmdir)\(|rmtree|os\.(replace|remove)|shutil\.move|\.replace\(\w+\)")
    found = {path for root in (LIBRARY, PLUGIN) for path in root.rglob("*.py") if changing.search(path.read_text())}
    assert {path.name for path in found if path.parent.name != "delivery"} == {"store.py", "lock.py"}
