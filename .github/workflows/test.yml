name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"] # the oldest and the newest that pyproject.toml allows
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints.txt
      - run: scripts/test
        env:
          PYTHON: python${{ matrix.python }}
          # PyPI's PyTorch for Linux brings gigabytes of CUDA libraries, and the runner has no GPU.
          PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
