#!/usr/bin/env bash
# Installs pmwf_mpi, GPAW, MPICH and the test tools into .venv. Needs no root.
set -euo pipefail
cd "$(dirname "$0")/.."
if ! cmp -s pyproject.toml .venv/installed.toml; then
    echo "Installing into .venv; compiling GPAW takes a few minutes."
    "${PYTHON:-python3}" -m venv .venv
    GPAW_CONFIG="$PWD/scripts/gpaw_config.py" .venv/bin/pip install --quiet -e ".[gpaw,mpich,plot,test]"
    cp pyproject.toml .venv/installed.toml
fi
