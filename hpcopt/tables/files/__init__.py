"""Finding a `Table` in a file: its cells, its header and its rows of data. `headers.read_table` is the way in."""
