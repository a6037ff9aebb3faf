name: Nightly

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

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
      # Each night traces random instances that no earlier night has seen.
      - run: sbb regress --first-seed $((GITHUB_RUN_NUMBER * 10000)) --junit regress.xml
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: verdicts
          path: regress.xml
