"""The runs of a random simulation: how often they die out, how large they get, and how they spread over time."""
