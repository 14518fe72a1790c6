"""Tasks turn a chunk of (point, run) pairs into named arrays."""
