"""The folders import one way, no modules form a circle, and few private names are reached into."""

import ast
import graphlib
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from itertools import chain
from pathlib import Path

import bayeslm as blm

PACKAGE = Path(blm.__file__).parent
ROOT = Path(__file__).resolve().parents[1]
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """Every module named, also inside functions and for type checkers alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


#: The top level only hands out names, on first use.
IMPORTS = {
    name: {other for other in imported(tree) if other in TREES and other != "bayeslm"}
    for name, tree in TREES.items()
    if name != "bayeslm"
}


def layers():
    """Each folder's place in the manual's table."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE)
    return {folder: place for place, folder in enumerate(folders)}


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_a_folder_imports_only_those_above_it_in_the_manual():
    place = layers()
    assert set(place) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    place["__main__"] = len(place)
    upwards = [
        (name, other)
        for name, others in IMPORTS.items()
        for other in others
        if place.get(other.split(".")[1], -1) > place.get(name.split(".")[1], -1)
    ]
    assert upwards == []


def test_only_one_folder_imports_pymc():
    users = {
        name.split(".")[1]
        for name, tree in TREES.items()
        if {other.split(".")[0] for other in imported(tree)} & {"pymc", "pytensor"}
    }
    assert users == {"bayes"}


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = [*project["dependencies"], *chain(*project["optional-dependencies"].values())]
    declared = {re.match(r"[\w.-]+", line)[0].lower().replace("_", "-") for line in listed}
    used = {other.split(".")[0] for tree in TREES.values() for other in imported(tree)}
    homes = packages_distributions()
    assert [
        name
        for name in sorted(used - {"bayeslm", *sys.stdlib_module_names})
        if not {home.lower().replace("_", "-") for home in homes.get(name, [name])} & declared
    ] == []


def test_few_places_reach_into_another_objects_private_names():
    reached = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and re.fullmatch(r"_(?!_|replace$|asdict$|fields$)\w+", node.attr)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(reached) < 40, reached


def test_no_folder_grows_past_a_dozen_or_so_files():
    sizes = {x.name: len(list(x.glob("[!_]*.py"))) for x in PACKAGE.iterdir() if x.is_dir()}
    assert {name: size for name, size in sizes.items() if size > 14} == {}
