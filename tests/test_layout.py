"""The rules that hold across the package: the order of its folders, and its examples."""

import ast
import doctest
import importlib
from pathlib import Path

import pytest

import standtable

PACKAGE = Path(standtable.__file__).parent
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in sorted(PACKAGE.rglob("*.py"))}
FOLDERS = [
    "study", "kernels", "files", "inventory", "covariates", "sampling", "models", "prediction",
    "evaluation", "products", "simulation", "stages", "commands",
]  # fmt: skip
FORMS = ("dynamic", "totals_first")


def imports():
    """Each file and the parts of each name that it imports, inside functions too."""
    for path, source in SOURCES.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                start = [node.module] if isinstance(node, ast.ImportFrom) else []
                yield from ((path, ".".join([*start, own.name]).split(".")) for own in node.names)


@pytest.fixture(scope="module")
def imported():
    return list(imports())


def test_a_folder_imports_only_from_those_before_it(imported):
    assert {path.parts[0] for path in SOURCES if len(path.parts) > 1} == set(FOLDERS)
    backwards = [
        f"{path} imports {'.'.join(name)}"
        for path, name in imported
        if name[0] == "standtable" and path.parts[0] in FOLDERS and len(name) > 1
        if name[1] not in FOLDERS[: FOLDERS.index(path.parts[0]) + 1]
    ]
    assert not backwards


def test_a_form_of_model_is_reached_only_through_the_protocol(imported):
    reaching = [
        f"{path} imports {'.'.join(name)}"
        for path, name in imported
        for form in FORMS
        if name[:3] == ["standtable", "models", form] and path.parts[:2] != ("models", form)
    ]
    assert not reaching


def test_only_the_kernels_folder_touches_numba(imported):
    users = {path.parts[0] for path, name in imported if name[0] in ("numba", "llvmlite")}
    assert users == {"kernels"}


@pytest.mark.parametrize("path", [str(path) for path, text in SOURCES.items() if ">>> " in text])
def test_the_docstrings_examples_hold(path):
    module = importlib.import_module(".".join(["standtable", *Path(path).with_suffix("").parts]))
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
