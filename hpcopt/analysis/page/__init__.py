"""The parts of `hpcopt report`."""
