name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm  # .ci/run installs Debian's packages
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the tests run the models of earlier releases
      # The checkout belongs to another user than the container's, and one test installs from it by git.
      - run: git config --global --add safe.directory '*'
      - uses: mamba-org/setup-micromamba@v2  # .ci/run installs ntfy with it
      - run: .ci/run
