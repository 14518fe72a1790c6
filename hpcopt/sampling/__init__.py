"""Metropolis sampling of any density, by many chains side by side, and the measures of how well they have mixed."""
