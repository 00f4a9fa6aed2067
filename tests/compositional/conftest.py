import pytest

from qcore._tape.backends import machine_code
from qcore.compositional._streaming import stream


@pytest.fixture
def compiling(monkeypatch):
    """Even a short run compiles its step. It is the list of the loops that were compiled."""
    pytest.importorskip("llvmlite")
    loops = []

    def compile_and_note(loop):
        loops.append(loop)
        return machine_code.MachineCode(loop)

    monkeypatch.delenv("QCORE_JIT", raising=False)
    monkeypatch.setattr(stream, "_COMPILED_STEPS", 0)
    monkeypatch.setattr(stream, "MachineCode", compile_and_note)
    return loops
