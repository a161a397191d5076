name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.12", "3.14"] # the first gets PyMC 5, and the others PyMC 6
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Run the README's test command
        shell: bash
        env:
          COMMAND: >-
            python -m venv .venv && .venv/bin/pip install -e ".[test]" && .venv/bin/python -m pytest -n 2 --dist worksteal
        run: |
          # A virtual environment on Windows has its programs in another folder.
          if [[ $RUNNER_OS == Windows ]]; then COMMAND=${COMMAND//.venv\/bin/.venv/Scripts}; fi
          bash -c "$COMMAND"
