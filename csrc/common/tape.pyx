"""The interpreter of compiled tapes. qcore/_tape/backends/bytecode.py describes the code.

What is the same in every row runs on scalars. The rest runs on blocks of rows in vector lanes,
so one dispatch serves a whole block.
"""

cimport cython
from cpython.pycapsule cimport PyCapsule_New
from libc cimport math
from libc.float cimport DBL_MAX, DBL_MIN
from libc.stdint cimport int64_t
from libc.string cimport memset

from elementary cimport vexp, vlog
from lanes cimport (
    WIDTH,
    mask,
    vabs,
    vany,
    vboth,
    vec,
    veither,
    vequal,
    vkeep,
    vless,
    vless_equal,
    vload,
    vmax,
    vmin,
    vnot,
    vselect,
    vsplat,
    vsqrt,
    vstore,
)
from program cimport Program, Rows, rows_of, some_rows

import numpy as np


cdef extern from "arithmetic.h" nogil:
    void run_arithmetic(int pair, const double *s, const int *a, const int *b, const int *c,
                        double *out, Py_ssize_t i, Py_ssize_t end)


cdef enum:
    BLOCK = 64  # rows
    LANES = 8  # partial sums of a mean, whatever WIDTH is


cdef enum Op:  # as in qcore/_tape/graph/operations.py
    CONSTANT, INPUT, COLUMN, MEAN, MEAN_PRODUCT, STORE, SELECT, TAKE
    ADD, SUBTRACT, MULTIPLY, CHAIN, DIVIDE, MINIMUM, MAXIMUM, LESS, LESS_EQUAL, EQUAL
    POWER, ARCTAN2, REMAINDER
    NEGATIVE, ABSOLUTE, SQRT, EXP, LOG, LOG1P, EXPIT, EXPM1, FLOOR, RINT, CBRT
    SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN, SINH, COSH, TANH, ARCSINH, ARCCOSH, ARCTANH, ERF, ERFC


cdef struct Run:
    int kind, end


cdef struct Instruction:
    Op op
    int target
    int operands[3]


cdef struct Stage:
    const Run *runs
    const Run *end
    const int *operands[3]
    double *results


cdef struct Tape:
    Program program
    double *scalars
    const double *tables
    Stage before, after
    const Instruction *body
    Py_ssize_t length, means, loaded
    double *mean_results
    double *sums
    double *vectors
    const double **contents  # where each vector register's values are: a column is not copied


cdef double rare(Op op, double a, double b) noexcept nogil:
    """The operations that have no loop of their own."""
    cdef double rest
    if op == POWER:
        return math.pow(a, b)
    elif op == ARCTAN2:
        return math.atan2(a, b)
    elif op == REMAINDER:
        rest = math.fmod(a, b)
        return rest + b if rest != 0 and (rest < 0) != (b < 0) else rest
    elif op == LOG:
        return math.log(a)
    elif op == LOG1P:
        rest = 1 + a  # libm's log is far quicker than its log1p; the last term undoes this rounding
        return math.log(rest) + (a - (rest - 1)) / rest if 0 < rest < DBL_MAX else math.log1p(a)
    elif op == EXP:
        return math.exp(a)
    elif op == EXPIT:
        return 1 / (1 + math.exp(-a))
    elif op == EXPM1:
        return math.expm1(a)
    elif op == SQRT:
        return math.sqrt(a)
    elif op == ABSOLUTE:
        return math.fabs(a)
    elif op == FLOOR:
        return math.floor(a)
    elif op == RINT:
        return math.rint(a)
    elif op == CBRT:
        return math.cbrt(a)
    elif op == SIN:
        return math.sin(a)
    elif op == COS:
        return math.cos(a)
    elif op == TAN:
        return math.tan(a)
    elif op == ARCSIN:
        return math.asin(a)
    elif op == ARCCOS:
        return math.acos(a)
    elif op == ARCTAN:
        return math.atan(a)
    elif op == SINH:
        return math.sinh(a)
    elif op == COSH:
        return math.cosh(a)
    elif op == TANH:
        return math.tanh(a)
    elif op == ARCSINH:
        return math.asinh(a)
    elif op == ARCCOSH:
        return math.acosh(a)
    elif op == ARCTANH:
        return math.atanh(a)
    elif op == ERF:
        return math.erf(a)
    return math.erfc(a)


cdef inline double take(const double *table, double length, double index) noexcept nogil:
    cdef double position = index + length if index < 0 else index
    if 0 <= position < length and <Py_ssize_t> index == index:
        return table[<Py_ssize_t> position]
    return math.NAN


# For machine code, which calls these two and so gets the same bits.
RARE_AT, TAKE_AT = <size_t> &rare, <size_t> &take


cdef void run_others(
    const Tape *tape, const Stage *stage, Op op, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    """A run of scalar instructions that are not arithmetic."""
    cdef const double *s = tape.scalars
    cdef const int *a = stage.operands[0]
    cdef const int *b = stage.operands[1]
    cdef const int *c = stage.operands[2]
    cdef double *out = stage.results
    cdef Py_ssize_t i
    cdef double x, y
    if op == NEGATIVE:
        for i in range(first, end):
            out[i] = -s[a[i]]
    elif op == SELECT:
        for i in range(first, end):
            out[i] = s[b[i] if s[a[i]] != 0 else c[i]]
    elif op == MINIMUM:
        for i in range(first, end):
            x, y = s[a[i]], s[b[i]]
            out[i] = x if x != x else (x if x < y else y)
    elif op == MAXIMUM:
        for i in range(first, end):
            x, y = s[a[i]], s[b[i]]
            out[i] = x if x != x else (x if x > y else y)
    elif op == LESS:
        for i in range(first, end):
            out[i] = s[a[i]] < s[b[i]]
    elif op == LESS_EQUAL:
        for i in range(first, end):
            out[i] = s[a[i]] <= s[b[i]]
    elif op == EQUAL:
        for i in range(first, end):
            out[i] = s[a[i]] == s[b[i]]
    elif op == TAKE:
        for i in range(first, end):
            out[i] = take(tape.tables + <Py_ssize_t> s[b[i]], s[c[i]], s[a[i]])
    else:
        for i in range(first, end):
            out[i] = rare(op, s[a[i]], s[b[i]])


cdef inline void run_scalars(const Tape *tape, const Stage *stage) noexcept nogil:
    cdef const double *s = tape.scalars
    cdef const int *a = stage.operands[0]
    cdef const int *b = stage.operands[1]
    cdef const int *c = stage.operands[2]
    cdef const Run *run = stage.runs
    cdef double *out = stage.results
    cdef Py_ssize_t first = 0, end
    while run != stage.end:
        end = run.end
        if run.kind < 0:
            run_arithmetic(~run.kind, s, a, b, c, out, first, end)
        else:
            run_others(tape, stage, <Op> run.kind, first, end)
        first = end
        run += 1


cdef inline const double *load_column(
    const Rows *rows, Py_ssize_t start, Py_ssize_t count, Py_ssize_t column, double *room
) noexcept nogil:
    """Lanes past the last row repeat it, so they compute nothing that a real row would not."""
    cdef const double *first = rows.data + start * rows.row_step + column * rows.column_step
    cdef Py_ssize_t i
    if rows.row_step == 1 and count % LANES == 0:
        return first
    for i in range(count):
        room[i] = first[i * rows.row_step]
    for i in range(count, (count + LANES - 1) // LANES * LANES):
        room[i] = room[count - 1]
    return room


cdef inline void accumulate(
    double *sums, const double *a, const double *b, Py_ssize_t count
) noexcept nogil:
    """Row i goes to partial sum i % LANES, times b where there is one."""
    cdef Py_ssize_t i, part, whole = count // LANES
    cdef vec total
    for part in range(LANES // WIDTH):
        total = vsplat(0)
        if b == NULL:
            for i in range(whole):
                total += vload(a + i * LANES + part * WIDTH)
        else:
            for i in range(whole):
                total += vload(a + i * LANES + part * WIDTH) * vload(b + i * LANES + part * WIDTH)
        vstore(sums + part * WIDTH, vload(sums + part * WIDTH) + total)
    for i in range(whole * LANES, count):
        sums[i - whole * LANES] += a[i] if b == NULL else a[i] * b[i]


cdef inline vec logarithm(Op op, vec x) noexcept nogil:
    cdef double lanes[WIDTH]
    cdef vec whole = x + 1.0 if op == LOG1P else x
    cdef mask usual = vboth(vless(vsplat(DBL_MIN), whole), vless(whole, vsplat(DBL_MAX)))
    cdef vec result = vlog(whole)
    cdef int i
    if op == LOG1P:
        result += (x - (whole - 1.0)) / whole  # undoes the rounding of 1 + x
    if vany(vnot(usual)):
        vstore(lanes, x)
        for i in range(WIDTH):
            lanes[i] = rare(op, lanes[i], 0)
        result = vselect(usual, result, vload(lanes))
    return result


cdef inline void sweep(
    Op op, double *out, const double **operands, const Py_ssize_t *steps, Py_ssize_t count,
    const double *tables,
) noexcept nogil:
    """One operation on `count` vectors. An operand that all rows share has a step of 0."""
    cdef const double *a = operands[0]
    cdef const double *b = operands[1]
    cdef const double *c = operands[2]
    cdef Py_ssize_t i, da = steps[0], db = steps[1], dc = steps[2]
    cdef vec x, y, zero = vsplat(0), one = vsplat(1)
    if op == MULTIPLY:
        for i in range(count):
            vstore(out + i * WIDTH, vload(a + i * da) * vload(b + i * db))
    elif op == CHAIN:
        for i in range(count):
            x, y = vload(a + i * da), vload(b + i * db)
            vstore(out + i * WIDTH, vkeep(vnot(veither(vequal(x, zero), vequal(y, zero))), x * y))
    elif op == ADD:
        for i in range(count):
            vstore(out + i * WIDTH, vload(a + i * da) + vload(b + i * db))
    elif op == SUBTRACT:
        for i in range(count):
            vstore(out + i * WIDTH, vload(a + i * da) - vload(b + i * db))
    elif op == DIVIDE:
        for i in range(count):
            vstore(out + i * WIDTH, vload(a + i * da) / vload(b + i * db))
    elif op == SELECT:
        for i in range(count):
            x, y = vload(b + i * db), vload(c + i * dc)
            vstore(out + i * WIDTH, vselect(vequal(vload(a + i * da), zero), y, x))
    elif op == MINIMUM:
        for i in range(count):
            x = vload(a + i * da)
            vstore(out + i * WIDTH, vselect(vequal(x, x), vmin(x, vload(b + i * db)), x))
    elif op == MAXIMUM:
        for i in range(count):
            x = vload(a + i * da)
            vstore(out + i * WIDTH, vselect(vequal(x, x), vmax(x, vload(b + i * db)), x))
    elif op == LESS:
        for i in range(count):
            vstore(out + i * WIDTH, vkeep(vless(vload(a + i * da), vload(b + i * db)), one))
    elif op == LESS_EQUAL:
        for i in range(count):
            vstore(out + i * WIDTH, vkeep(vless_equal(vload(a + i * da), vload(b + i * db)), one))
    elif op == EQUAL:
        for i in range(count):
            vstore(out + i * WIDTH, vkeep(vequal(vload(a + i * da), vload(b + i * db)), one))
    elif op == NEGATIVE:
        for i in range(count):
            vstore(out + i * WIDTH, -vload(a + i * da))
    elif op == ABSOLUTE:
        for i in range(count):
            vstore(out + i * WIDTH, vabs(vload(a + i * da)))
    elif op == SQRT:
        for i in range(count):
            vstore(out + i * WIDTH, vsqrt(vload(a + i * da)))
    elif op == EXP:
        for i in range(count):
            vstore(out + i * WIDTH, vexp(vload(a + i * da)))
    elif op == EXPIT:
        for i in range(count):
            vstore(out + i * WIDTH, one / (one + vexp(-vload(a + i * da))))
    elif op == LOG or op == LOG1P:
        for i in range(count):
            vstore(out + i * WIDTH, logarithm(op, vload(a + i * da)))
    elif op == TAKE:
        for i in range(count * WIDTH):
            out[i] = take(tables + <Py_ssize_t> b[0], c[0], a[i])
    else:
        for i in range(count * WIDTH):
            out[i] = rare(op, a[i if da else 0], b[i if db else 0])


cdef void run_block(
    Tape *tape, const Rows *rows, Py_ssize_t start, Py_ssize_t count, double *out
) noexcept nogil:
    cdef double shared[3][WIDTH]
    cdef const double *operands[3]
    cdef Py_ssize_t steps[3]
    cdef Py_ssize_t i, k, vectors = (count + LANES - 1) // LANES * (LANES // WIDTH)
    cdef const Instruction *now
    cdef double *room
    for i in range(tape.length):
        now = tape.body + i
        if now.op == MEAN:
            accumulate(tape.sums + now.target * LANES, tape.contents[now.operands[0]], NULL, count)
        elif now.op == MEAN_PRODUCT:
            accumulate(
                tape.sums + now.target * LANES,
                tape.contents[now.operands[0]],
                tape.contents[now.operands[1]],
                count,
            )
        elif now.op == COLUMN:
            room = tape.vectors + now.target * BLOCK
            tape.contents[now.target] = load_column(rows, start, count, now.operands[0], room)
        else:
            for k in range(3):
                if now.operands[k] >= 0:
                    operands[k], steps[k] = tape.contents[now.operands[k]], WIDTH
                else:
                    vstore(shared[k], vsplat(tape.scalars[~now.operands[k]]))
                    operands[k], steps[k] = shared[k], 0
            if now.op == STORE:
                room = out + now.target * rows.count + start
                for k in range(count):
                    room[k] = operands[0][k if steps[0] else 0]
            else:
                room = tape.vectors + now.target * BLOCK
                sweep(now.op, room, operands, steps, vectors, tape.tables)
                tape.contents[now.target] = room


cdef void run_rows(Tape *tape, const Rows *rows, double *out) noexcept nogil:
    cdef Py_ssize_t i, start = 0
    cdef const double *s
    memset(tape.sums, 0, tape.means * LANES * sizeof(double))
    while start < rows.count:
        run_block(tape, rows, start, min(<Py_ssize_t> BLOCK, rows.count - start), out)
        start += BLOCK
    for i in range(tape.means):
        s = tape.sums + i * LANES
        tape.mean_results[i] = (
            ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]))
        ) / rows.count
    run_scalars(tape, &tape.after)


cdef int run_tape(
    Program *program, const double *point, const Rows *rows, double *out
) except -1 nogil:
    cdef Tape *tape = <Tape *> program
    cdef double *scalars = tape.scalars
    cdef Py_ssize_t i
    cdef const double *row = rows.data
    cdef const int *results = program.places
    cdef Py_ssize_t inputs = program.inputs, step = rows.column_step
    if point != scalars:
        for i in range(inputs):
            scalars[i] = point[i]
    for i in range(tape.loaded):
        scalars[inputs + i] = row[i * step]
    run_scalars(tape, &tape.before)
    if tape.length:
        run_rows(tape, rows, out)
    if results != NULL and out != NULL:
        for i in range(program.outputs):
            out[i] = scalars[results[i]]
    return 0


cdef int run_single_row(
    Program *program, const double *point, const Rows *rows, double *out
) except -1 nogil:
    """`run_tape` for a tape without a body. Used in place, it needs no stack frame of its own."""
    cdef Tape *tape = <Tape *> program
    cdef Py_ssize_t i, step = rows.column_step
    cdef double *loaded = tape.scalars + program.inputs
    cdef const double *row = rows.data
    if point != tape.scalars or out != NULL:
        return run_tape(program, point, rows, out)
    for i in range(tape.loaded):
        loaded[i] = row[i * step]
    run_scalars(tape, &tape.before)
    return 0


cdef class Machine:
    """A program with the memory to run it, for one thread at a time."""

    cdef Program *program
    cdef bint by_row
    cdef readonly object capsule

    cdef publish(self, Program *program, inputs, columns, outputs):
        program.inputs, program.columns, program.outputs = inputs, columns, outputs
        self.program = program
        self.capsule = PyCapsule_New(program, "qcore.Program", NULL)

    def run(self, const double[::1] point, const double[:, :] rows):
        """Return the outputs, or for a program that works row by row, a column of them a row."""
        cdef Program *program = self.program
        if point.shape[0] != program.inputs or rows.shape[1] < program.columns or not rows.shape[0]:
            raise ValueError(f"expected {program.inputs} inputs and rows of {program.columns}")
        result = np.empty(program.outputs * (rows.shape[0] if self.by_row else 1))
        cdef double[::1] out = result
        cdef Rows view = rows_of(rows)
        if out.shape[0]:
            with nogil:
                program.run(program, &point[0] if point.shape[0] else NULL, &view, &out[0])
        return result.reshape(-1, rows.shape[0]) if self.by_row else result

    def run_many(
        self, const double[:, ::1] points, const double[:, :] rows, const int64_t[:, :] spans
    ):
        """Return a row of outputs for each point, over the rows from `spans[i, 0]` to `[i, 1]`."""
        cdef Program *program = self.program
        cdef Py_ssize_t i
        if self.by_row or points.shape[1] != program.inputs or rows.shape[1] < program.columns:
            raise ValueError(f"expected {program.inputs} inputs and rows of {program.columns}")
        if spans.shape[0] != points.shape[0] or spans.shape[1] != 2:
            raise ValueError("expected a span for each point")
        for i in range(spans.shape[0]):
            if not 0 <= spans[i, 0] < spans[i, 1] <= rows.shape[0]:
                raise ValueError("a span must hold some of the rows")
        result = np.empty((points.shape[0], program.outputs))
        cdef double[:, ::1] out = result
        cdef Rows every = rows_of(rows), part
        with nogil:
            for i in range(points.shape[0]):
                part = some_rows(every, spans[i, 0], spans[i, 1] - spans[i, 0])
                program.run(program, &points[i, 0], &part, &out[i, 0])
        return result


@cython.final
cdef class Interpreter(Machine):
    cdef Tape tape
    cdef list kept

    cdef void *keep(self, array, size_t alignment=1) except NULL:
        self.kept.append(array)
        return <void *> ((<size_t> array.ctypes.data + alignment - 1) // alignment * alignment)

    cdef Stage stage(self, code):
        cdef Stage stage
        cdef Py_ssize_t k, length = code.end - code.first
        cdef const int *operands = <int *> self.keep(code.operands)
        stage.runs = <Run *> self.keep(code.runs)
        stage.end = stage.runs + len(code.runs)
        for k in range(3):
            stage.operands[k] = operands + k * length
        stage.results = self.tape.scalars + <Py_ssize_t> code.first
        return stage

    def __init__(self, code):
        cdef Tape *tape = &self.tape
        self.kept, self.by_row = [], code.results is None
        tape.program.run = run_tape if len(code.body) else run_single_row
        tape.program.point = tape.scalars = <double *> self.keep(code.scalars.copy())
        tape.tables = <double *> self.keep(code.tables)
        tape.program.places = NULL if self.by_row else <int *> self.keep(code.results)
        tape.before, tape.after = self.stage(code.before), self.stage(code.after)
        tape.body, tape.length = <Instruction *> self.keep(code.body), len(code.body)
        tape.means, tape.loaded = code.means, code.loaded
        tape.mean_results = tape.after.results - tape.means
        room = np.empty(code.means * LANES + code.vectors * BLOCK + 8)
        tape.sums = <double *> self.keep(room, 64)  # on a cache line
        tape.vectors = tape.sums + tape.means * LANES
        tape.contents = <const double **> self.keep(np.empty(code.vectors, np.uintp))
        self.publish(&tape.program, code.inputs, code.columns, code.outputs)


cdef struct Call:
    Program program
    void *function


cdef int run_call(
    Program *program, const double *point, const Rows *rows, double *out
) except -1 with gil:
    cdef Py_ssize_t i, j
    point_copy, rows_copy = np.empty(program.inputs), np.empty((rows.count, program.columns))
    cdef double[::1] numbers = point_copy
    cdef double[:, ::1] table = rows_copy
    for i in range(program.inputs):
        numbers[i] = point[i]
    for i in range(rows.count):
        for j in range(program.columns):
            table[i, j] = rows.data[i * rows.row_step + j * rows.column_step]
    result = (<object> (<Call *> program).function)(point_copy, rows_copy)
    numbers = np.array(result, dtype=np.float64).reshape(program.outputs)
    for i in range(program.outputs):
        out[i] = numbers[i]
    return 0


@cython.final
cdef class Callback(Machine):
    """A Python `function(point, rows)` behind the same door as a tape."""

    cdef Call call
    cdef object function
    cdef double[::1] point

    def __init__(self, function, inputs, columns, outputs):
        self.function, self.point = function, np.empty(inputs + 1)
        self.call.program.point = &self.point[0]
        self.call.program.run, self.call.function = run_call, <void *> function
        self.publish(&self.call.program, inputs, columns, outputs)
