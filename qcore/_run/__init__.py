"""How every family runs.

A driver opens a `session` and hands it a `job`, which runs on `workers`. `checkpoints` stores the
progress under the `fingerprint` of the call's arguments. An optimiser tells a `recorder` of each
step, and ends with a `result`.
"""
