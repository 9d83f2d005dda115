"""Imports go one way, and the upper packages reach `relay_gym` only through its described interface."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("relay_gym", "baselines", "agents")


def module_of(dotted):
    """The longest start of a dotted name that is a file or a folder, as a tuple."""
    parts = tuple(dotted.split("."))
    while not (
        ROOT.joinpath(*parts, "__init__.py").is_file() or ROOT.joinpath(*parts).with_suffix(".py").is_file()
    ):
        parts = parts[:-1]
    return parts


def imports():
    """Every (importer, imported) pair of the project's modules, inside functions and for typing too."""
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (start + alias.name for alias in node.names):
                    if name.split(".")[0] in PACKAGES:
                        yield path.relative_to(ROOT).with_suffix("").parts, module_of(name)


def test_no_folders_or_files_import_each_other_in_a_circle():
    needs = defaultdict(set)
    for importer, imported in imports():
        imported += ("__init__",) * ROOT.joinpath(*imported).is_dir()
        for depth, (mine, theirs) in enumerate(zip(importer, imported, strict=False), 1):
            if mine != theirs:  # two entries of one folder
                needs["/".join(importer[:depth])].add("/".join(imported[:depth]))
                break
    order = list(graphlib.TopologicalSorter(needs).static_order())  # a CycleError names the circle
    assert tuple(each for each in order if each in PACKAGES) == PACKAGES


def test_the_upper_packages_use_just_the_inner_interface_that_the_manual_lists():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    section = page.split("## The inner interface")[1].split("\n## ")[0]
    listed = {
        name for row in re.findall(r"^\| (`.*?) \|", section, re.M) for name in re.findall("`(.*?)`", row)
    }
    used = {
        ".".join(imported[1:])
        for importer, imported in imports()
        if importer[0] != "relay_gym" and imported[0] == "relay_gym" and len(imported) > 1
    }
    assert used == listed
