"""Calling users' functions, explaining their mistakes, and checking their compiled form."""
