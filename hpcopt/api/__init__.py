"""The functions behind the commands. `hpcopt` re-exports the public ones."""
