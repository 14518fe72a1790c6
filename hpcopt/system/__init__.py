"""The one form that every model takes: graphs of operations, their derivatives, and their lowering to vector code."""
