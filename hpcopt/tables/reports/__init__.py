"""Reports of cases and deaths in any layout. `reader.read_reports` is the way in."""
