"""Rows of noise, and what they say about a point.

supply         numbered rows, and their split into those searched and those held out
group_means    means over many rows, as a job for the runner
half_samples   error bars, by balanced repeated replication
"""
