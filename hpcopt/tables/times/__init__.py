"""Dates, weeks, months and clock times as people write them."""
