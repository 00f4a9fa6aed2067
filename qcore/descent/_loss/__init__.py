"""Any expected loss on a box, from a traced function.

    problem.py       the public class
    search.py        `minimize` on it: a class for each algorithm, over one stored state
    validation.py    the loss at the answer, on samples that it was not fitted to
    error_bars.py    the sandwich formula
    newton.py        projected Newton steps on one sample average
    kinks.py         curvature and optimality where the loss is not smooth
    average.py       the loss, its samples, and their average with its derivatives
    shards.py        sums over the samples, on any workers
    terms.py         the terms of the loss that read given variables

Each line imports only from those below it.
"""
