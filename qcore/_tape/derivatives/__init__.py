"""Derivatives.

reverse_mode   of a graph, as more nodes of that graph
differences    of what can only be called: central differences within a domain
"""
