"""The graph of scalar operations that every other part of the tape reads or writes.

operations   the operation codes, and what each one computes
nodes        `Graph`: hash-consing, constant folding and algebraic simplification
means        means over rows, moved towards the noise by linearity
"""
