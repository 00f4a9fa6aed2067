"""The description of an expected loss on a box."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._sets import ConvexSet
from qcore._stats.noise import Noise, as_noise
from qcore._tape import Function, restore, trace
from qcore._types import Floats, Ints
from qcore.descent._loss.average import Loss
from qcore.descent._loss.search import SEARCHES
from qcore.descent._loss.terms import Terms
from qcore.descent._method.search import Request, SampledProblem, Search

MAX_VARIABLES = 1000  # chosen: the Hessian is dense, and each step finds its eigenvalues


class Problem(SampledProblem):
    """Minimise `E loss(x, xi)` for `x` in a box.

    `loss(x, xi)` gives one number for one sample, in plain NumPy on two vectors. It is traced, so
    it needs no derivatives. It may have kinks, as `np.maximum` gives, but no jumps. `noise` is the
    source of `xi`: a list of independent laws, an array or DataFrame of observed rows, or a
    `function(rng, n)` that draws n rows. `domain` is a `qcore.Box`, whose bounds may be infinite,
    and `x0`, the start, is moved into it.

    `blocks` lists the variables that a block mode moves together: indices, as in `[[0, 2], [1]]`,
    or the sizes of consecutive runs, as in `[2, 1]`. By default all form one block.
    """

    __module__ = "qcore.descent"
    _fields = ("_loss", "_noise", "domain", "x0", "blocks")
    domain: ConvexSet
    x0: Floats
    blocks: tuple[Ints, ...]
    _loss: Function
    _noise: Noise

    def __init__(
        self,
        loss: Callable[[Any, Any], Any],
        noise: Any,
        domain: ConvexSet,
        x0: ArrayLike,
        blocks: Any = None,
    ) -> None:
        check.instance(domain, "domain", ConvexSet, "a qcore.Box")
        if domain._parts:
            raise ValueError("domain must be a box; compositional.Problem takes the other sets")
        size = domain._size
        if size > MAX_VARIABLES:
            raise ValueError(f"domain must have at most {MAX_VARIABLES:,} variables, not {size:,}")
        start = check.frozen(domain._project(check.array(x0, "x0", size=size)))
        blocks, source = _read_blocks(blocks, size), as_noise(noise, "noise")
        traced = trace(loss, "loss", [start], source.example, domain)
        if traced.size != 1:
            raise ValueError(f"loss must return one number, not {traced.size}")
        self._set(_loss=traced, _noise=source, domain=domain, x0=start, blocks=blocks)

    def _rebuild(self, **fields: Any) -> None:
        self._set(_loss=restore(fields["_loss"]), _noise=as_noise(fields["_noise"], "noise"))
        self._set(domain=fields["domain"], x0=check.frozen(fields["x0"]))
        self._set(blocks=tuple(map(check.frozen, fields["blocks"])))

    @property
    def _observed(self) -> int:
        return 0 if self._noise.rows is None else len(self._noise.rows)

    def _search(self, request: Request) -> Search:
        if request.settings.price_bound is not None:
            raise ValueError("price_bound applies only to a FlowNetwork or an Allocation")
        function, terms = self._loss, Terms(self._loss)
        loss = Loss(function, terms, self._noise, self.domain, self.x0, self.blocks, request.team)
        return SEARCHES[request.settings.algorithm](loss, request)

    def __repr__(self) -> str:
        return f"Problem({len(self.x0)} variables in {len(self.blocks)} blocks, {self.domain!r})"


def _read_blocks(blocks: Any, size: int) -> tuple[Ints, ...]:
    if blocks is None:
        blocks = [size]
    if isinstance(blocks, str) or not hasattr(blocks, "__len__"):
        raise TypeError(f"blocks must be lists of indices, or sizes, not {check.show(blocks)}")
    if all(isinstance(block, numbers.Real) for block in blocks):
        sizes = check.integers(list(blocks), "blocks", low=1, high=size)
        if sizes.sum() != size:
            raise ValueError(f"the sizes in blocks must add up to {size}, not {sizes.sum()}")
        blocks = np.split(np.arange(size), np.cumsum(sizes)[:-1])
    indices = (np.arange(size)[block] if isinstance(block, slice) else block for block in blocks)
    found = tuple(check.integers(block, "blocks", high=size - 1) for block in indices)
    uses = np.bincount(np.concatenate(found), minlength=size)
    if (uses != 1).any():
        odd = np.flatnonzero(uses != 1)[0]
        raise ValueError(f"blocks must hold each variable once, but hold {odd} {uses[odd]} times")
    return found
