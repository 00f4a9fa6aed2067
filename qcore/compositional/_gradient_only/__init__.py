"""`method="auto"` where Jacobians are too large: the sample average, solved with gradients alone.

search       the stages, from the buffer to all the rows
model        the sample-average problem, with products of a vector and its Jacobians
lagrangian   the method of multipliers, in a diagonal metric that random probes find
lbfgs        limited-memory BFGS on the faces of the domain
"""
