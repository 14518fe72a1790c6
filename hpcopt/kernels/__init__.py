"""The compiled fast path. Compiler tricks live here and nowhere else."""
