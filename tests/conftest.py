import os
from pathlib import Path

import pytest

# Set before gRPC loads: tests start processes while channels are open, and fail handshakes on purpose.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
# Every node that a test starts would otherwise compile Numba's Python source anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
pytest.register_assert_rewrite("harness", "deployment.installing")
#: The slowest files start first, so that no worker is left alone with one at the end.
SLOWEST = (
    "test_compose.py",
    "test_relayed.py",
    "test_install.py",
    "test_node_commands.py",
    "test_tags_on_nodes.py",
    "test_tag_streams.py",
    "test_stream_command.py",
    "test_tutorial.py",
)


def pytest_addoption(parser):
    parser.addoption(
        "--privileged",
        action="store_true",
        help="also run the tests that mount file systems or make namespaces; they need root",
    )
    parser.addoption("--long", action="store_true", help="also run the slowest tests")


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: item.path.name not in SLOWEST)
    for name, reason in (
        ("privileged", "it mounts or makes namespaces"),
        ("long", "it is slow"),
    ):
        for item in items:
            if item.get_closest_marker(name) and not config.getoption(name):
                item.add_marker(pytest.mark.skip(reason=f"{reason}; give --{name}"))


@pytest.fixture(autouse=True)
def no_internal_errors(caplog):
    """A party survives a bug by failing the key, and that must not pass for a clean refusal."""
    yield
    assert not [
        record for record in caplog.get_records("call") if record.name == "qrecon" and record.exc_info
    ]


@pytest.fixture(scope="session")
def shared_keys():
    folder = Path(__file__).parents[2] / "shared" / "keys"
    if not folder.is_dir():
        pytest.skip("the experimental keys are not beside this checkout")
    return folder
