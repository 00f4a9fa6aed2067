"""Decisions, from many simulations on common random numbers.

compare     policies side by side, with paired differences
size        the fewest servers
headroom    the most traffic
optimize    the best whole weights
search      the search that size and headroom share
judge       whether one pool is shown to meet an objective, and if not, why
bursts      what a log's few bursts show about traffic like it
work        what the work alone takes
figures     a run's figures, in a form that can be paired
"""
