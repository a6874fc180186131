name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: |
            setup.cfg
            constraints.txt
      - name: Fetch the sample data
        if: vars.XDA_DATA_URL != ''
        env:
          URL: ${{ vars.XDA_DATA_URL }}
        run: |
          mkdir "$RUNNER_TEMP/data"
          curl --fail --location --silent --show-error "$URL" | tar -xz -C "$RUNNER_TEMP/data"
          echo "XDA_DATA=$RUNNER_TEMP/data" >> "$GITHUB_ENV"
      - run: bash .ci/run
