"""Slurm batch scripts: what they ask for, and how they start, stop and requeue a job."""
