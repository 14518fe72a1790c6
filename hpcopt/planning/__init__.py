"""Which runs come next, given the results so far: a full grid, a race, a search, or a fit's further runs.

Each plan is a generator of rounds, which the engine deals. A plan is a pure function of the job and of the results that
it has itself asked for. So it makes the same rounds for any number of ranks, and a job that was stopped finds its place
again by going through them from the first.
"""
