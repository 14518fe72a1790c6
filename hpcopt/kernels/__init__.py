"""What compiled code is built from: vectors, elementary functions, random numbers, and a problem as solvers see it."""
