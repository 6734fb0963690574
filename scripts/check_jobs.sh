#!/usr/bin/env bash
# Submits every template in jobs/ to a private SLURM. Needs root, and pmwf with MPICH on PATH.
#   check_jobs.sh FOLDER      GPAW inputs are made in FOLDER, or reused
set -euo pipefail
top=$(cd "$(dirname "$0")/.." && pwd)
python "$top/tests/support/systems.py" "${1:?give a folder}" chain si216
data=$(cd "$1" && pwd) dir=$(mktemp -d /tmp/slurm.XXXX)
slurm() { "$top/scripts/private_slurm.sh" run "$dir" "$@"; }
submit() { slurm sbatch --parsable --nodes=1 --ntasks=2 --ntasks-per-node=2 "$@"; }
trap '"$top/scripts/private_slurm.sh" stop "$dir"' EXIT
"$top/scripts/private_slurm.sh" start "$dir"
# The MPICH wheel's UCX transport fails now and then under srun.
export MPIR_CVAR_CH4_NETMOD=ofi MPIR_CVAR_ENABLE_HEAVY_YIELD=1

mkdir "$dir/my work" && cd "$dir/my work"
cp "$data/chain.gpw" "a chain.gpw"
cp "$data/chain.gpw" "b chain.gpw"
printf '%s\n' "a chain.gpw" "b chain.gpw" >"the list"
cat >"run gpaw.py" <<'PYTHON'
from ase.build import molecule
from gpaw import GPAW

atoms = molecule("H2O", vacuum=3)
atoms.calc = GPAW(mode="pw", txt=None)
atoms.get_potential_energy()
atoms.calc.write("some water.gpw", mode="all")
PYTHON

job=$(submit "$top/jobs/requeue.sh" "$data/si216.gpw" "re queue" --guess random --overwrite)
for _ in {1..600}; do
    grep -qsE '^ +3 ' "slurm-$job.out" && break
    sleep 0.2
done
slurm scancel --batch --signal=USR1 "$job" # stands in for the warning of the time limit
submit "$top/jobs/one_node.sh" "a chain.gpw" "one node"
submit "$top/jobs/many_nodes.sh" "a chain.gpw" "many nodes"
submit "$top/jobs/gpaw_then_localize.sh" "run gpaw.py" "some water.gpw" "after gpaw"
submit --array=1-2 "$top/jobs/array.sh" "the list"
submit "$top/jobs/trajectory.sh" "the list" "the frames"
for _ in {1..600}; do
    [[ -z $(slurm squeue --noheader) ]] && break
    sleep 1
done

for folder in "re queue" "one node" "many nodes" "after gpaw" {a,b}" chain.gpw.pmwf" \
    "the frames/frame-000001"; do
    grep -H '"status": "converged"' "$folder/summary.json"
    grep -q '"ranks": 2' "$folder/summary.json"
done
for step in "time limit warning" "stopping on SIGUSR1" requeueing resuming; do
    grep "$step" "slurm-$job.out"
done
echo "all templates ran; logs are in $PWD"
