"""Decisions, from many simulations on common random numbers.

compare     policies side by side, with paired differences
size        the fewest servers
headroom    the most traffic
optimize    the best whole weights
judge       whether one pool is shown to meet an objective, and if not, why
figures     a run's figures, in a form that can be paired
"""
