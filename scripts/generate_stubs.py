"""Generate the Python stubs from protos/. With --check, only say whether the committed ones are current."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TARGET = ROOT / "common/qrecon_common/v1"
#: Generated stubs refuse a protobuf package older than their compiler's, so this version sets the lower
#: bound of protobuf in pyproject.toml. The compiler runs in an environment of its own, because installing it
#: beside qrecon would hold the tests back to that old protobuf.
COMPILER = "grpcio-tools==1.68.1"
UV_RUN = [os.environ.get("UV", "uv"), "run", "--quiet", "--no-project", "--isolated", "--with", COMPILER]


def generate() -> dict[str, str]:
    stubs = {"__init__.py": '"""Generated from protos/ by scripts/generate_stubs.py. Do not edit."""\n'}
    protos = sorted(str(path) for path in (ROOT / "protos").rglob("*.proto"))
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [f"--{kind}_out={scratch}" for kind in ("python", "pyi", "grpc_python")]
        protoc = [*UV_RUN, "python", "-m", "grpc_tools.protoc"]
        if subprocess.call([*protoc, f"-I{ROOT / 'protos'}", *outputs, *protos]):
            sys.exit("protoc failed")
        for path in Path(scratch, "qrecon/v1").iterdir():
            text = path.read_text()
            if not path.name.endswith("_grpc.py") or "Stub" in text:
                # Stubs import by the proto's path, but they live in the common package.
                text = text.replace("from qrecon.v1 import", "from qrecon_common.v1 import")
                stubs[path.name] = text.replace(f"'qrecon.v1.{path.stem}'", f"'qrecon_common.v1.{path.stem}'")
    return stubs


def main() -> None:
    stubs = generate()
    if "--check" in sys.argv:
        if stubs != {path.name: path.read_text() for path in TARGET.glob("*.py*")}:
            sys.exit("the stubs are stale: run `uv run python scripts/generate_stubs.py`")
        return
    TARGET.mkdir(exist_ok=True)
    for name, text in stubs.items():
        (TARGET / name).write_text(text)


if __name__ == "__main__":
    main()
