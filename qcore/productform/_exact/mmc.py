"""The law of one M/M/c queue, from which those of networks are put together."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from qcore._kernels.productform.exact import erlang_b
from qcore._types import Floats


def poisson_reach(mean: float) -> float:
    """A distance from a Poisson mean beyond which lies under 1e-30 of the mass."""
    return 13 * math.sqrt(mean) + 30


def waiting_share(servers: float, load: float) -> float:
    """Erlang's C formula."""
    if load >= servers:
        return 1.0
    lost = erlang_b(servers, load)
    return servers * lost / (servers - load + load * lost)


def mean_length(load: float, servers: float) -> float:
    """The mean number of jobs, for a load below the number of servers."""
    if servers == math.inf:
        return load
    if servers == 1:
        return load / (1 - load)
    return load + waiting_share(servers, load) * load / (servers - load)


def log_weight(jobs: Any, load: float, servers: float) -> Any:
    busy = np.minimum(jobs, servers)
    queued = (jobs - busy) * math.log(servers) if servers < math.inf else 0
    return xlogy(jobs, load) - gammaln(busy + 1) - queued


class QueueLaw:
    """P(low + i) = head[i], and from there on each probability is `ratio` times the last.

    Less than 1e-30 of the mass lies outside.
    """

    def __init__(self, load: float, servers: float) -> None:
        reach = poisson_reach(load)
        self.low = int(max(load - reach, 0))
        self.high = int(min(load + reach, servers)) if load else 0
        self.ratio = load / servers if self.high == servers else 0.0
        steps = np.log(load / np.arange(self.low + 1, self.high + 1))
        logs = np.concatenate([[0.0], np.cumsum(steps)])
        weights = np.exp(logs - logs.max())
        total = weights.sum() + weights[-1] * self.ratio / (1 - self.ratio)
        self.head: Floats = weights / total
        self.log_total = float(log_weight(self.low, load, servers) + logs.max() + math.log(total))

    def mass(self, jobs: Any) -> Floats:
        beyond = np.maximum(jobs - self.high, 0)
        inside = self.head[np.clip(jobs, self.low, self.high) - self.low]
        return np.where(jobs < self.low, 0, inside * self.ratio**beyond)

    def variance(self) -> float:
        jobs = np.arange(len(self.head)) - (len(self.head) - 1.0)  # counted from `high`
        ratio, last = self.ratio, self.head[-1]
        mean = self.head @ jobs + last * ratio / (1 - ratio) ** 2
        tail = ratio * ((1 + ratio) / (1 - ratio) ** 3 - 2 * mean / (1 - ratio) ** 2)
        tail += mean**2 * ratio / (1 - ratio)
        return float(self.head @ (jobs - mean) ** 2 + last * tail)

    def quantile(self, above: Floats) -> Floats:
        """The least number of jobs that is exceeded with a probability of at most `above`."""
        tail = self.head[-1] * self.ratio / (1 - self.ratio)
        exceeded = tail + np.cumsum(self.head[:0:-1])
        jobs = self.high - np.searchsorted(exceeded, above).astype(np.float64)
        if tail > 0:
            jobs += np.ceil(np.log(np.minimum(above / tail, 1)) / math.log(self.ratio))
        return jobs

    def add_to(self, law: Any, turn: complex = 1) -> Any:
        """The law of an independent sum, cut to the same length, with P(n) taken turn^n times."""
        size = len(law)
        head = self.head * turn ** np.arange(self.low, self.high + 1)
        total = np.zeros(size, np.result_type(law, head))
        if self.low < size:
            room = size - self.low
            total[self.low :] = np.convolve(law[:room], head[:room])[:room]
        if self.ratio and self.high + 1 < size:
            # Each pass doubles the number of terms of the geometric tail that are in the sum.
            ratio, terms = self.ratio, 1
            tail = law[: size - self.high - 1] * (head[-1] * ratio * turn)
            while terms < len(tail) and ratio**terms > 1e-100:
                tail[terms:] += ratio**terms * turn**terms * tail[:-terms]
                terms *= 2
            total[self.high + 1 :] += tail
        return total
