"""Calling a function once on symbols, and compiling the straight-line code that comes out."""
