"""Imports run one way, between packages and between files; those inside functions or for types count too."""

import ast
import graphlib
from collections import Counter

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "gadfit_dist"
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imported_by(module):
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                candidates = [(*source, alias.name), (*source, alias.name, "__init__"), source, (*source, "__init__")]
                found.add(next(candidate for candidate in candidates if candidate in MODULES))
    return found - {("__init__",)}  # from which only the version is taken


IMPORTS = {module: imported_by(module) for module in MODULES if module != ("__init__",)}


def packages_used_by(package):
    return {used[0] for module, uses in IMPORTS.items() if module[0] == package for used in uses} - {package}


def test_files_import_one_way():
    graphlib.TopologicalSorter(IMPORTS).prepare()  # raises on a cycle


def test_packages_import_one_way():
    graphlib.TopologicalSorter({module[0]: packages_used_by(module[0]) for module in IMPORTS}).prepare()
    assert "execution" not in packages_used_by("solvers") and "solvers" not in packages_used_by("execution")


@pytest.mark.parametrize(("core", "allowed"), [("ad", set()), ("kernels", {"ad", "archive", "forking"})])
def test_the_core_knows_no_construct(core, allowed):
    assert packages_used_by(core) <= {"arrays", "errors", *allowed}


def test_no_two_modules_share_a_name():
    names = Counter(module[-1] for module in MODULES if module[-1] != "__init__")
    assert [name for name, count in names.items() if count > 1] == []
