"""What runs a graph. A back end makes a `Machine`, which is all that a kernel sees of it.

program       `Program`, the interface, and `Interpreted`, a Python function behind it
compiled      `Compiled`: nodes of a graph, run by the interpreter of csrc/common/tape.pyx
bytecode      that interpreter's code, and the vector instructions that run on blocks of rows
scalar_code   its scalar instructions, which run once a call
machine_code  a whole loop over a graph, compiled by LLVM with the extra `jit`
"""
