"""The rules for the source tree that import-linter does not check."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = [
    path.parent for top in ("alice", "bob", "common", "qrecon") for path in (ROOT / top).rglob("__init__.py")
]


def test_no_package_keeps_over_six_modules_beside_its_subpackages():
    loose = {
        str(package.relative_to(ROOT)): len([each for each in package.glob("*.py") if each.stem[0] != "_"])
        for package in PACKAGES
        if any(other.parent == package for other in PACKAGES)
    }
    assert "qrecon" in loose
    assert {name: count for name, count in loose.items() if count > 6} == {}


@pytest.mark.parametrize("package", sorted(str(each.relative_to(ROOT)) for each in PACKAGES))
def test_a_package_says_what_it_is_for(package):
    assert ast.get_docstring(ast.parse((ROOT / package / "__init__.py").read_text()))
