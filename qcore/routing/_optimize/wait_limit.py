"""Keeping the mean wait within `max_wait`, in two steps.

The search minimises drops + price × backlog, a Lagrangian, and moves the price by dual ascent until
the wait is about at the limit. The answer is then moved along the line towards the quickest
policy, until a longer run shows it within the limit. At the optimum every direction trades drops
for waiting at the same price, so the choice of that line costs only second-order terms.
"""

import math

from qcore.routing._optimize.price import Multiplier
from qcore.routing._optimize.search import Search, Tunable
from qcore.routing._policy import Policy

# Shares of the budget, all chosen. What is left goes to the runs along the line.
_SEARCH_SHARE, _QUICKEST_SHARE = 0.55, 0.1
# Chosen: the search aims at so many times the limit. Its lanes try settings round the answer, which
# wait longer than the answer itself, and the line can only take waiting away.
_AIM = 1.1
_RUNS = 5  # the two ends, and three steps of regula falsi
_MARGIN = 2  # standard errors by which a run must be within the limit. Chosen: 2% are then over it
_FLOAT_STEP = 1e-16  # stands for a ratio of 0, and its inverse for an endless wait


def within_wait(search: Search, kind: type[Tunable], most: float) -> Policy:
    """If nothing keeps to the limit, the policy that came closest."""
    budget, search.price = search.budget, Multiplier(search.system, _AIM * most)
    search.budget = int(_SEARCH_SHARE * budget)
    found = kind._tune(search)
    search.budget = budget
    each, address = int((1 - _SEARCH_SHARE - _QUICKEST_SHARE) * budget / _RUNS), search.address()

    def excess(policy: Policy) -> float:
        """On common random numbers, and as a logarithm, which straightens the steep end."""
        wait = search.measure(policy, each, address).wait
        ratio = (wait.mean + _MARGIN * wait.stderr) / most
        return math.log(min(max(ratio, _FLOAT_STEP), 1 / _FLOAT_STEP))

    if search.stopped or (above := excess(found)) <= 0:
        return found
    best = quickest = kind._quickest(search, int(_QUICKEST_SHARE * budget))
    if (below := excess(quickest)) > 0:
        return quickest if below < above else found
    near, far = 0.0, 1.0
    for _ in range(_RUNS - 2):
        share = near + (far - near) * below / (below - above)
        trial = kind._between(quickest, found, share)
        # The Anderson-Björck rule: the end that stays is scaled down, or steps would be short.
        if (value := excess(trial)) <= 0:
            above *= 1 - value / below if below < value else 0.5
            best, near, below = trial, share, value
        else:
            far, above = share, value
    return best
