import pytest

from harness.nodes import NodePair


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    settings = {"auth": {"refill_keys": 0}, "reconcile": {"profile": "balanced"}}
    with NodePair(tmp_path_factory.mktemp("tags"), settings=settings) as pair:
        yield pair.start()
