name: Newest dependencies

on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        flags: ["", "--pre"]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.x"
      - name: Install, and then upgrade past the pins of the tests and the frameworks
        run: |
          pip install -e ".[test]"
          pip install --upgrade ${{ matrix.flags }} botorch gpytorch linear_operator numpy scipy torch
      - run: pytest
      - name: Take away each name that we know
        run: EVERY_NAME=1 pytest test/adapters
