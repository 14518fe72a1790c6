"""Readers for the tables that only Be-CoDiS needs: populations, birth and death rates, and migration."""
