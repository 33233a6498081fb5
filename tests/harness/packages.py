"""The packages of the dependency group `compiled`, which a machine without a C compiler may lack."""

import pytest


def compiled_package(name):
    return pytest.importorskip(name, reason=f"this needs {name}: run `uv sync --group compiled`")
