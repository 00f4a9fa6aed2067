"""Decisions taken once the noise is seen, under constraints on their means: Bilenne's Problem 1.

Its dual is an expected loss in the constraints' prices, so `_loss` minimises it.

    allocation.py    the public classes
    prices.py        the dual as a loss: where prices start, and the verdict on where they end
    dual.py          the dual as a function of the prices and one row
    lagrangian.py    the tapes on which the kernel finds each row's best decision
    poles.py         the side of each pole that decisions keep to

Each line imports only from those below it.
"""
