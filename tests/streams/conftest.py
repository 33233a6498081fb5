import pytest

from harness.nodes import NodePair


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    settings = {"auth": {"refill_keys": 0}, "reconcile": {"profile": "balanced"}}
    with NodePair(tmp_path_factory.mktemp("streams"), settings=settings) as pair:
        yield pair.start()


@pytest.fixture
def name(request):
    return request.node.name[5:100]
