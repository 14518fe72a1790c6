"""From the bytes of a file to a `Table`: its cells, its header and its rows of data."""
