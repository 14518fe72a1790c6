"""Random processes as graphs: draws, the steps of compartments, and the stages in which those are computed."""
