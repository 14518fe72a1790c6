"""From a job file to a checked grid and the task that fills it."""

from hpcopt.job.job import Job, load_job

__all__ = ["Job", "load_job"]
