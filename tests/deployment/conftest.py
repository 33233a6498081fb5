import re

import pytest

from deployment import dockerfile
from deployment.installing import build_wheel, install


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    """Built from only the files that the Dockerfile's first stage copies."""
    source = tmp_path_factory.mktemp("source")
    for argument in dockerfile.arguments(dockerfile.read_stages()[0], "COPY"):
        dockerfile.copy(argument, source)
    return build_wheel(source, tmp_path_factory.mktemp("dist"))


@pytest.fixture(scope="session")
def wheel_install(wheel, tmp_path_factory):
    """An environment that holds the wheel, with the extras that the Dockerfile installs."""
    (command,) = dockerfile.arguments(dockerfile.read_stages()[0], "RUN")
    (extras,) = re.findall(r'pip install .*"\.(\[.*\])"', command)
    return install(f"{wheel}{extras}", tmp_path_factory.mktemp("wheel") / "environment", "--compile-bytecode")


@pytest.fixture(scope="session")
def wheel_kernels(tmp_path_factory):
    """A Numba cache for `wheel_install`. The compose test leaves its kernels here, to save a compilation."""
    return tmp_path_factory.mktemp("kernels")
