"""What evolves: states, parameters, and a step or rates. A model knows nothing of searching."""
