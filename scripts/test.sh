#!/usr/bin/env bash
# Sets up what is missing, then runs ruff, mypy and pytest. Options go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
unset PYTHONDONTWRITEBYTECODE # The tests start many interpreters, and each would compile the sources again.
scripts/bootstrap.sh --test
.venv/bin/ruff check .
.venv/bin/ruff format --check .
.venv/bin/mypy
# The test workers already fill the cores.
OPENBLAS_NUM_THREADS=1 .venv/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
