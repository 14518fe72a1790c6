"""What is written of a store: its summary, its HTML page and its CSV tables."""
