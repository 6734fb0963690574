#!/bin/bash
# The frames that LIST names, one on each line, in turn. Submit it again to go on where it stopped.
#   sbatch trajectory.sh LIST DIR [options of pmwf localize]
# ---- site settings: edit this block ----
#SBATCH --job-name=pmwf
#SBATCH --ntasks=8 --time=01:00:00
# module load ...; source /path/to/venv/bin/activate
# MPICH and Intel MPI: --mpi=pmi2. Open MPI: --mpi=pmix. -K ends all ranks if one dies.
read -r -a LAUNCH <<<"${PMWF_LAUNCH:-srun -K --mpi=pmi2}"
# ---- end of site settings ----
set -euo pipefail
# The srun of SLURM 22.05 and 23.02 does not inherit --cpus-per-task.
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1} SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}

exec "${LAUNCH[@]}" pmwf trajectory --list "${1:?give a list}" -o "${2:?give a folder}" "${@:3}"
