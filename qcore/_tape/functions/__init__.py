"""A user's function, as the solvers see it.

base     `Function`, the interface
traced   one that is known as a graph
opaque   one that can only be called
joined   several side by side
poles    where one that can only be called passes through infinity
stored   each of these as plain data, for pickles
"""
