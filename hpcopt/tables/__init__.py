"""Readers for users' tables. Import from the modules: this package loads nothing, so that `text` stays quick."""
