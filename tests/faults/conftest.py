import pytest

from faults import shortcuts


@pytest.fixture(autouse=True)
def simulated():
    with shortcuts.installed():
        yield
