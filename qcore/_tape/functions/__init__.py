"""A user's function, as the solvers see it.

base     `Function`, the interface
traced   one that is known as a graph
opaque   one that can only be called
joined   several side by side
stored   each of these as plain data, for pickles
"""
