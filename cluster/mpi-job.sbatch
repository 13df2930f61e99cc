#!/bin/bash
# A job script to start from, for those who write their own:  sbatch mpi-job.sbatch fit.py
# The Python script calls gd.connect() before it loads data, since every rank runs it up to there. It passes
# checkpoint= to gd.fit, so that a job that is requeued or submitted again resumes.
# Rank 0 is Dask's scheduler, rank 1 runs the script, and each other rank is a worker with one thread.
#SBATCH --job-name=gadfit
#SBATCH --ntasks=6
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

export OMP_NUM_THREADS=1 PYTHONUNBUFFERED=1
mpirun -np "$SLURM_NTASKS" --bind-to none "${PYTHON:-python3}" "$@"
