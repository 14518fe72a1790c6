"""Which setting to use, and what may be said of it: by each setting's own counts, by a surface, or by a search."""
