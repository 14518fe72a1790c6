"""Deals chunks to ranks and hands their results to the store."""
