"""An external program, started once per run in a folder of its own."""
