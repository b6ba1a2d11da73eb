name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      # The tests install their peers from Debian, make namespaces and load BPF programs.
      image: rust:1.95-bookworm
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests upgrade from the last release, which they build.
          fetch-depth: 0
      - uses: actions/cache@v4
        with:
          path: |
            /usr/local/cargo/registry
            ~/.cache/nat64
            target
          key: test-${{ hashFiles('**/Cargo.lock') }}
          restore-keys: test-
      - run: rustup component add clippy rustfmt
      - run: cargo xtask test
