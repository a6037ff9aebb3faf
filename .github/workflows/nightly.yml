name: Nightly

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

concurrency: nightly # each night appends to the history that the one before it left

env:
  HISTORY_BRANCH: nightly-history # caches and artifacts expire, and a branch does not

jobs:
  regress:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: pip install .
        env:
          SBB_REQUIRE_KERNEL: "1"
      - run: .ci/history fetch "$HISTORY_BRANCH" night
      # Each night traces random instances that no earlier night has seen.
      - run: >-
          sbb regress --first-seed $((GITHUB_RUN_NUMBER * 10000)) --time-limit 3000
          --junit night/regress.xml --history night/history.csv --report night/trends.html
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: night
          path: night
          overwrite: true

  # A job of its own, so that no installed package runs with the right to push.
  keep-history:
    needs: regress
    if: always() && github.ref_name == (github.event.repository.default_branch || github.ref_name)
    runs-on: ubuntu-latest
    timeout-minutes: 5
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          name: night
          path: night
      - run: .ci/history push "$HISTORY_BRANCH" night
