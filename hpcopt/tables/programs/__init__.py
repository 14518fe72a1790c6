"""The results in the output of a user's program. `output.read_output` is the way in."""
