"""Measurements of hpcopt against plain loops, its peers and the hardware. See docs/performance.md."""
