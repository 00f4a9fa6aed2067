"""`method="auto"`: sample-average approximation, on a buffer that further rows correct.

search            the stages, from a part of the buffer to all the rows
model             the sample-average problem, as a function of x
solve             restarts of SLSQP in a trust region, and the restoration of feasibility
slsqp             one run of SLSQP
scaling           the units in which it runs
margins           `confidence=`: how far to back off from the constraints
kkt               the optimality conditions, and how noise disturbs them
standard_errors   `x_stderr`, from those conditions
optimism          the final check where every observed row was searched: cross-fitting
"""
