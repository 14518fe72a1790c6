#!/bin/bash
# A long calibration, which goes on from its last saved generation whenever it is requeued. Adapt the lines below, then:
#   sbatch calibration.sbatch ebola_world.toml [options of hpcopt run]
# Ranks exchange scores every generation, so keep them on one node, with several candidates each.
#SBATCH --job-name=calibration
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=2:00:00
#SBATCH --signal=USR1@120
#SBATCH --output=calibration-%j.out
#SBATCH --open-mode=append
#SBATCH --requeue

# Put hpcopt on the PATH here, as in sweep.sbatch.
mpi=pmi2
requeues=10

srun --mpi=$mpi --export=ALL hpcopt run "$@"
status=$?

# 75 means that hpcopt saved its work ahead of the time limit.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < requeues)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
