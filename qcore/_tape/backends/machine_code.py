"""From a loop over a graph to machine code, through LLVM. It needs the extra `jit`.

Each operation rounds as in the interpreter, and those that are not one instruction call the
interpreter's own function, so both give the same bits. The graph has no common subexpressions left,
so none of LLVM's optimising passes runs: only its instruction selection and register allocation.
"""

import os
import struct
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qcore._kernels.common import tape as kernel
from qcore._tape.graph.nodes import Graph
from qcore._tape.graph.operations import Op

_ARITHMETIC = {Op.ADD: "fadd", Op.SUBTRACT: "fsub", Op.MULTIPLY: "fmul", Op.DIVIDE: "fdiv"}
_COMPARISONS = {Op.LESS: "olt", Op.LESS_EQUAL: "ole", Op.EQUAL: "oeq"}
_EXTREMES = {Op.MINIMUM: "lt", Op.MAXIMUM: "gt"}
_INTRINSICS = {Op.ABSOLUTE: "fabs", Op.SQRT: "sqrt"}


class Carried(NamedTuple):
    """A number that one turn of a loop hands to the next."""

    old: int  # the input node that holds it
    new: int
    home: tuple[int, int] | None  # its array and place there; without one it starts at 0


class Loop(NamedTuple):
    """`Loop` of csrc/common/include/program.pxd, as a graph."""

    graph: Graph
    carried: list[Carried]
    columns: dict[int, tuple[int, int]]  # for each column node, its table and place there
    #: What each turn passes to the kernel's hook, if anything, and the input nodes for its answer.
    arguments: list[int]
    answers: list[int]


def available() -> bool:
    """Whether machine code can and may be made."""
    return os.environ.get("QCORE_JIT") != "0" and _llvm() is not None


@cache
def _llvm() -> Any:
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        binding.parse_assembly("declare void @f(ptr)")  # an old LLVM knows no `ptr`
    except (ImportError, OSError, RuntimeError):
        return None
    return binding


class MachineCode:
    """A compiled loop, whose `address` is good while this lives. Threads may share it."""

    def __init__(self, loop: Loop) -> None:
        llvm, self._tables = _llvm(), np.array(loop.graph.tables, float)
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=_features(llvm), opt=1, jit=True
        )
        text = "\n".join(_Translation(loop, self._tables.ctypes.data).lines())
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("loop")


def _features(llvm: Any) -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # some systems do not tell
        return ""


class _Translation:
    """The text of a loop in LLVM's language. Node n is %v<n>, and if it is a test also %t<n>."""

    def __init__(self, loop: Loop, tables: int) -> None:
        self.loop, self.graph, self.tables = loop, loop.graph, tables
        self.guarded = _guarded(loop.graph)

    def lines(self) -> Iterator[str]:
        yield from (f"declare double @llvm.{name}.f64(double)" for name in _INTRINSICS.values())
        yield "define i32 @loop(ptr %arrays, ptr %tables, i64 %count, ptr %hook, ptr %context) {"
        for block in self.entry, self.turn, self.judge, self.commit:
            yield f"{block.__name__}:"
            yield from block()
        yield from ("discard:", "ret i32 0", "}")

    def entry(self) -> Iterator[str]:
        loop = self.loop
        yield f"%room = alloca double, i64 {len(loop.arguments) + 1}"
        for k in sorted({home[0] for _, _, home in loop.carried if home}):
            yield from _load(f"%array{k}", "ptr", "%arrays", k)
        for old, _, home in loop.carried:
            if home:
                yield from _load(f"%first{old}", "double", f"%array{home[0]}", home[1])
        for k in self._tables():  # each is the four words of a `Rows`
            yield from _load(f"%data{k}", "ptr", "%tables", 4 * k)
            yield from _load(f"%down{k}", "i64", "%tables", 4 * k + 2)
            yield from _load(f"%across{k}", "i64", "%tables", 4 * k + 3)
        for node, (k, column) in loop.columns.items():
            yield f"%offset{node} = mul i64 %across{k}, {column}"
        yield "br label %turn"

    def turn(self) -> Iterator[str]:
        loop = self.loop
        yield "%turns = phi i64 [0, %entry], [%done, %turn]"
        yield "%faults = phi i32 [0, %entry], [%failed, %turn]"
        for k in self._tables():
            yield f"%row{k} = phi ptr [%data{k}, %entry], [%next{k}, %turn]"
        for old, new, home in loop.carried:
            first = f"%first{old}" if home else "0.0"
            yield f"%v{old} = phi double [{first}, %entry], [{self.value(new)}, %turn]"
        early = self.graph.needed(loop.arguments)
        yield from (line for node in early for line in self.operation(node))
        yield from self.hook()
        late = set(self.graph.needed(new for _, new, _ in loop.carried)).difference(early)
        yield from (line for node in sorted(late) for line in self.operation(node))
        for k in self._tables():
            yield f"%next{k} = getelementptr double, ptr %row{k}, i64 %down{k}"
        yield "%done = add i64 %turns, 1"
        yield "%more = icmp slt i64 %done, %count"
        yield "br i1 %more, label %turn, label %judge"

    def hook(self) -> Iterator[str]:
        arguments = self.loop.arguments
        for k, node in enumerate(arguments):
            yield f"%room{k} = getelementptr double, ptr %room, i64 {k}"
            yield f"store double {self.value(node)}, ptr %room{k}"
        if arguments:
            yield f"%fault = call i32 %hook(ptr %context, ptr %room, i64 {len(arguments)})"
        yield f"%failed = or i32 %faults, {'%fault' if arguments else 0}"
        for k, node in enumerate(self.loop.answers):
            yield f"%v{node} = load double, ptr %room{k}"

    def judge(self) -> Iterator[str]:
        """The sum of all that is carried, each times 0, is NaN unless all are finite."""
        total = "0.0"
        for old, new, _ in self.loop.carried:
            yield f"%zero{old} = fmul double {self.value(new)}, 0.0"
            yield f"%sum{old} = fadd double {total}, %zero{old}"
            total = f"%sum{old}"
        yield f"%finite = fcmp ord double {total}, 0.0"
        yield "%faultless = icmp eq i32 %failed, 0"
        yield "%good = and i1 %finite, %faultless"
        yield "br i1 %good, label %commit, label %discard"

    def commit(self) -> Iterator[str]:
        for old, new, home in self.loop.carried:
            if home:
                yield f"store double {self.value(new)}, ptr %first{old}.at"
        yield "ret i32 1"

    def _tables(self) -> list[int]:
        return sorted({k for k, _ in self.loop.columns.values()})

    def value(self, node: int) -> str:
        if node in self.graph.values:
            return "0x" + struct.pack(">d", self.graph.values[node]).hex()
        return f"%v{node}"

    def operation(self, node: int) -> Iterator[str]:
        graph, out, test = self.graph, f"%v{node}", f"%t{node}"
        op, first, second, third = graph.nodes[node]
        if op == Op.COLUMN:
            yield from _load(out, "double", f"%row{self.loop.columns[node][0]}", f"%offset{node}")
        if op <= Op.COLUMN:
            return
        a, b, c = map(self.value, (first, second, third))
        if op == Op.CHAIN and node not in self.guarded:
            op = Op.MULTIPLY
        if op in _ARITHMETIC:
            yield f"{out} = {_ARITHMETIC[op]} double {a}, {b}"
        elif op == Op.NEGATIVE:
            yield f"{out} = fneg double {a}"
        elif op in _INTRINSICS:
            yield f"{out} = call double @llvm.{_INTRINSICS[op]}.f64(double {a})"
        elif op in _COMPARISONS:
            yield f"{test} = fcmp {_COMPARISONS[op]} double {a}, {b}"
            yield _select(out, test, "1.0", "0.0")
        elif op == Op.SELECT and graph.nodes[first][0] in _COMPARISONS:
            yield _select(out, f"%t{first}", b, c)
        elif op == Op.SELECT:
            yield f"{test} = fcmp une double {a}, 0.0"
            yield _select(out, test, b, c)
        elif op in _EXTREMES and not np.isnan(graph.values.get(second, np.nan)):
            yield f"{test} = fcmp u{_EXTREMES[op]} double {a}, {b}"  # true where a is NaN
            yield _select(out, test, a, b)
        elif op in _EXTREMES:
            yield f"{test} = fcmp o{_EXTREMES[op]} double {a}, {b}"
            yield _select(f"{out}.plain", test, a, b)
            yield f"{test}.nan = fcmp uno double {a}, {a}"
            yield _select(out, f"{test}.nan", a, f"{out}.plain")
        elif op == Op.CHAIN:
            yield f"{out}.plain = fmul double {a}, {b}"
            yield f"{test}.a = fcmp une double {a}, 0.0"
            yield f"{test}.b = fcmp une double {b}, 0.0"
            yield _select(f"{out}.half", f"{test}.a", f"{out}.plain", "0.0")
            yield _select(out, f"{test}.b", f"{out}.half", "0.0")
        elif op == Op.TAKE:
            table = _pointer(self.tables + 8 * int(graph.values[second]))
            take = _pointer(kernel.TAKE_AT)
            yield f"{out} = call double {take}(ptr {table}, double {c}, double {a})"
        else:
            rare = _pointer(kernel.RARE_AT)
            yield f"{out} = call double {rare}(i32 {op:d}, double {a}, double {b})"


def _guarded(graph: Graph) -> set[int]:
    """Return the nodes at which a CHAIN must test for zeros.

    Elsewhere a plain product will do. It differs only by being NaN, and then the loop's work is
    discarded. That fails where a test would hide the NaN, and happens too often behind a choice.
    """
    tested, chosen = [], set()
    for node, (op, *operands) in enumerate(graph.nodes):
        if op == Op.SELECT or op in _COMPARISONS:
            tested += operands[:1] if op == Op.SELECT else operands
            chosen.add(node)
        elif op > Op.COLUMN and not chosen.isdisjoint(operands):
            chosen.add(node)
    return chosen.union(graph.needed(tested))


def _load(name: str, kind: str, base: str, index: int | str) -> Iterator[str]:
    yield f"{name}.at = getelementptr {kind}, ptr {base}, i64 {index}"
    yield f"{name} = load {kind}, ptr {name}.at"


def _select(name: str, test: str, yes: str, no: str) -> str:
    return f"{name} = select i1 {test}, double {yes}, double {no}"


def _pointer(address: int) -> str:
    return f"inttoptr (i64 {address} to ptr)"
