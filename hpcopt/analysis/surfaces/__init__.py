"""A smooth surface over the settings, for a hit rate or for the mean of a result. See docs/search.md."""
