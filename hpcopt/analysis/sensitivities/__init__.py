"""How much a result depends on each sampled parameter. See docs/sensitivity.md."""
