"""Derivatives.

reverse_mode   of a graph, as more nodes of that graph
jacobians      one for each output, with a forecast of their length
differences    of what can only be called: central differences within a domain
"""
