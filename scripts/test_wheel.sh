#!/usr/bin/env bash
# Test the wheel as a user gets it: without extras, beside the latest Gymnasium, away from the source.
# It repeats the tests that packaging or Gymnasium's version could break. Those that need an extra skip themselves.
set -euo pipefail
python=${1:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$python" -m build --quiet --outdir "$work/dist" .  # builds the wheel from the sdist, so both are checked
"$python" -m venv "$work/venv"
"$work/venv/bin/pip" install --quiet --no-compile "$work"/dist/*.whl pytest pytest-xdist hypothesis
cp -r README.md pyproject.toml docs examples scripts tests "$work"
cd "$work"
venv/bin/proxrl --version
venv/bin/python -c 'import gymnasium; print("gymnasium", gymnasium.__version__)'
venv/bin/python -m pytest -n 2 --dist worksteal \
    tests/test_*.py tests/envs/simulation tests/eval/cli/test_commands.py tests/eval/display \
    -k 'not agree and (not examples_run or index or own-logs or learning)'
