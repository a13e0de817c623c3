# Builds the wheels, the source archive and the command for a tag, tries each where it was built,
# and attaches them to a draft release. Uploading to PyPI and crates.io stays a person's step.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-22.04, target: x86_64-unknown-linux-gnu }
          - { runner: ubuntu-22.04-arm, target: aarch64-unknown-linux-gnu }
          - { runner: macos-15-intel, target: x86_64-apple-darwin }
          - { runner: macos-15, target: aarch64-apple-darwin }
    runs-on: ${{ matrix.runner }}
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Build the command
        run: |
          rustup toolchain install 1.95 --profile minimal
          cargo +1.95 install --locked --path pipeline --root "$RUNNER_TEMP/command"
          mkdir dist
          cp LICENSE-* "$RUNNER_TEMP/command/bin"
          tar -czf "dist/keyship-$TARGET.tar.gz" -C "$RUNNER_TEMP/command/bin" .
      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          rust-toolchain: "1.95"
          target: ${{ matrix.target }}
          manylinux: "2_28"
          args: --release --locked --out dist
      - name: Build a table with each, and read it with the other
        run: |
          python -m pip install --no-index dist/*.whl
          cd "$RUNNER_TEMP"
          cp "$GITHUB_WORKSPACE/configs/airports.csv" .
          command/bin/keyship build airports.csv --key code --to by-command
          python -c 'import keyship; assert keyship.open("by-command")["FRA"]["city"] == "Frankfurt"'
          python -c 'import keyship; keyship.build("airports.csv", key="code", to="by-python")'
          command/bin/keyship get by-python FRA
      - uses: actions/upload-artifact@v5
        with:
          name: ${{ matrix.target }}
          path: dist

  source:
    runs-on: ubuntu-22.04
    steps:
      - uses: actions/checkout@v5
      - uses: PyO3/maturin-action@v1
        with:
          rust-toolchain: "1.95"
          command: sdist
          args: --out dist
      - uses: actions/upload-artifact@v5
        with:
          name: source
          path: dist

  draft:
    if: github.ref_type == 'tag'
    needs: [build, source]
    runs-on: ubuntu-22.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v6
        with:
          path: dist
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" dist/* --draft --repo "$GITHUB_REPOSITORY"
        env:
          GH_TOKEN: ${{ github.token }}
