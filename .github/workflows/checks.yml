# This workflow has not yet run, so it shows nothing about Windows, macOS or Docker.
name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The tests run the first release as a peer.
      - uses: astral-sh/setup-uv@v6
        with:
          python-version: "3.11"
      - run: .ci/run
      - run: uv run python scripts/check_lowest.py --full

  # The whole suite needs POSIX signals and Linux namespaces, so these run the product and the portable tests.
  platforms:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: astral-sh/setup-uv@v6
        with:
          python-version: ${{ matrix.python }}
      - run: uv venv --clear && uv pip install -e ".[etsi,plots]" pytest pytest-timeout pytest-xdist
      - run: uv run --no-sync qrecon demo
      - run: uv run --no-sync qrecon demo --km 25
      - run: uv run --no-sync pytest tests/portability
      - name: A node's listeners, with the newest dependencies
        run: uv run --no-sync --project "$GITHUB_WORKSPACE" python "$GITHUB_WORKSPACE/tests/portability/at_lowest.py"
        working-directory: ${{ runner.temp }}

  compose:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: docker compose build
      - run: docker compose up --detach
      - run: test "$(docker wait "$(docker compose ps --all --quiet application)")" = 0
      - if: always()
        run: docker compose logs && docker compose down --volumes
