#!/usr/bin/env bash
# Runs one build on every node of the allocation. Its arguments are those of `keyship build`:
#
#   sbatch configs/slurm/build.sbatch --config configs/nightly.toml
#
#SBATCH --job-name=keyship
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=6G
#SBATCH --time=04:00:00
set -euo pipefail

# Jobs that share a node get different ports.
port=${KEYSHIP_PORT:-$((20000 + SLURM_JOB_ID % 10000))}
hosts=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed "s/\$/:$port/" | paste -sd, -)

# A new secret for each job. srun hands it on in the environment, where other users cannot see it.
KEYSHIP_CLUSTER_SECRET=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export KEYSHIP_CLUSTER_SECRET

# Each task's SLURM_PROCID is its --host-index.
exec srun --export=ALL --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  keyship build --hosts "$hosts" --workers "$SLURM_CPUS_PER_TASK" "$@"
