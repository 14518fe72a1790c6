"""Models and the problems posed on them, one per file."""
