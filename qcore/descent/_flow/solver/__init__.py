"""Solves the dual of the flow problem for given mean uptimes and supplies.

`dual` has the function and its derivatives. `solve` runs `newton`, and `interior_point` if many
capacities bind. `diagnosis` says whether the answer stands, or which nodes are at fault.
"""
