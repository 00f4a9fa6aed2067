"""Closed convex sets and their projections.

From Python, ``domain.project(x)`` checks its input and ``domain._project(x, scale)`` does not.
With ``scale``, the distance is ``sum(d**2 / scale)``; scales must be positive and finite.

From a kernel, pass in ``domain._packed`` (read-only float64) and a ``domain._workspace()``
of the thread's own (never empty, and carrying nothing from call to call), and then::

    from projection cimport project
    failed = project(&packed[0], &x[0], NULL, &work[0])    # in place, no GIL; or &scale[0]

Only a nearly contradictory polyhedron can fail. NaN stays NaN, and never hangs the kernel.

For a general solver, a set of ``_size`` variables is the intersection of

- ``_bounds()``: ``(lower, upper)``, a box around the set, infinite where the set is unbounded;
- ``_inequalities()``: ``(A, b)`` with ``A @ x <= b``, perhaps with no rows;
- ``_equalities()``: ``(A, b)`` with ``A @ x == b``, likewise;
- ``_balls()``: a list of ``(where, center, radius)`` with ``norm(x[where] - center) <= radius``.
"""

from qcore._released import former_names
from qcore._sets.convex import ConvexSet
from qcore._sets.shapes import Ball, Box, Budget, Polyhedron, Product, Simplex

__all__ = ["Ball", "Box", "Budget", "ConvexSet", "Polyhedron", "Product", "Simplex"]

former_names(__name__, "_Part")
