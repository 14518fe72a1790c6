"""Advances a System through time, by fixed steps or by adaptive ones. Both can stop, be read and go on."""
