"""A fit's estimates, diagnostics and figures. All of them work on an unfinished store."""
