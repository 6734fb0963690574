#!/usr/bin/env bash
# Installs everything and runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install.sh
PATH="$PWD/.venv/bin:$PATH" exec .venv/bin/python -m pytest -n 2 --dist worksteal "$@"
