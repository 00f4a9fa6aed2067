"""The tape: a user's NumPy function and its derivatives at native speed, with no compiler.

`trace` calls a function on symbolic arrays and records a graph of scalar operations. What it
cannot record becomes a Python callback with the same interface, so callers need not care::

    loss = trace(function, "loss", [x0], row, domain)     # function(x, xi); `row` is any one xi
    loss.size                                             # the number of outputs
    out = loss.program(2)(x, rows)                        # means over the rows, flat
    value, gradient, hessian = out[0], out[1 : 1 + n], out[1 + n :].reshape(n, n)
    loss.program(2, variables=block)                      # derivatives in a block alone
    model = loss.program(1).over(rows); model(x)          # many calls on the same rows
    loss.each(x, rows, 1)                                 # a row of results for each row

Programs are compiled at first use and kept. Rows are a 2-D float64 array with any strides, and
column-major is fastest. `over` computes once the means that do not depend on the point, so a
loss that is linear in some functions of xi costs nothing a row. `fingerprint` knows a tape by the
calls that made it. A model's pickle holds `loss.record()`, which is plain data (and for a callback
the user's own function); its `_rebuild` gets the function back from `restore(record)`.

A kernel runs a program without the GIL, through csrc/common/include/program.pxd. It is given
`machine = program.machine()`, which serves one thread and must outlive the pointer::

    from program cimport Program, Rows, program_of, rows_of, some_rows
    cdef Program *loss = program_of(machine)
    cdef Rows rows = rows_of(array), first = some_rows(rows, 0, count)
    with nogil:
        loss.run(loss, &x[0], &first, &out[0])     # `loss.outputs` numbers; callbacks may raise

`program(order, one=True)` is faster where every call has one row, and `program.cost` guesses the
nanoseconds a row. To fuse several functions into one program, `Traced.write` them into a `Graph`,
take `gradient`s there, and wrap the nodes in `Compiled`. A whole loop around such programs,
written on a `Recurrence`, becomes `MachineCode` where llvmlite is installed.

Each part imports only those below it::

    tracing/       NumPy code to a graph
    functions/     a function as the solvers see it: traced, a callback, or several joined
    backends/      what runs a graph
    derivatives/   reverse mode on a graph; finite differences of a callback
    graph/         the operations, and their simplification
"""

from qcore._tape.backends.compiled import Compiled
from qcore._tape.backends.machine_code import MachineCode
from qcore._tape.backends.program import NO_ROWS, Interpreted, Program
from qcore._tape.derivatives.differences import Stencil
from qcore._tape.derivatives.reverse_mode import gradient
from qcore._tape.functions.base import Function, Record
from qcore._tape.functions.joined import join, mirrored
from qcore._tape.functions.poles import crosses_a_pole
from qcore._tape.functions.stored import restore
from qcore._tape.functions.traced import Traced
from qcore._tape.graph.nodes import ONE, ZERO, Graph, TapeTooLongError
from qcore._tape.graph.operations import Op
from qcore._tape.tracing.recording import UntraceableError
from qcore._tape.tracing.recurrence import Recurrence
from qcore._tape.tracing.trace import record, trace
from qcore._tape.tracing.tracer import take

__all__ = [
    "NO_ROWS",
    "ONE",
    "ZERO",
    "Compiled",
    "Function",
    "Graph",
    "Interpreted",
    "MachineCode",
    "Op",
    "Program",
    "Record",
    "Recurrence",
    "Stencil",
    "TapeTooLongError",
    "Traced",
    "UntraceableError",
    "crosses_a_pole",
    "gradient",
    "join",
    "mirrored",
    "record",
    "restore",
    "take",
    "trace",
]
