"""The models of the papers, each written as a user would write it."""
