"""A joint fit of groups that share some parameters.

Given the shared parameters, each group is a small fit of its own. So only the shared ones are searched together, on
the cost that is left when every group has been fitted, and the time grows in proportion to the groups.
"""
