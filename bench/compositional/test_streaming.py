"""The streaming methods: the time of a step, and the gap that each leaves."""

import os
from functools import partial
from unittest import mock

import numpy as np
import pytest

from bench.compositional import streaming_peers as peers
from qcore import compositional

STEP = "Compositional problems: a tracking step"
OPTIMUM = np.array([2.85, 4.86, 7.63])  # of the tracking case
OPTIONS = {"nasa": {}, "scgd": {"step": peers.SCGD_STEP}}
LONG, SHORT = 10**7, 10**6


def stepper(samples, jit, **options):
    """The whole call, with its tracing, any compiling, its draws and its final checks."""

    def run():
        with mock.patch.dict(os.environ, QCORE_JIT=str(int(jit))):
            return compositional.minimize(peers.nasa_case(), samples=samples, rng=1, **options).x

    return run, samples


@pytest.mark.parametrize("jit", [True, False], ids=["jit", "kernel"])
@pytest.mark.parametrize("method", OPTIONS)
def test_one_sample_a_step(raced, installed, elsewhere, method, jit):
    if jit and not installed("llvmlite"):
        return
    contenders = {"qcore": stepper(LONG, jit, method=method, **OPTIONS[method])}
    if installed("jax"):  # its flags and cached constants belong to a process
        fused = elsewhere(peers.jax_scan, method, SHORT, True, XLA_FLAGS=peers.FUSED)
        contenders["JAX scan, XLA tuned"] = fused, SHORT
        if method == "nasa" and jit:
            contenders["JAX scan"] = elsewhere(peers.jax_scan, method, 10**5, True), 10**5
    if installed("numba"):
        from bench import yardsticks

        loop = yardsticks.numba_nasa if method == "nasa" else peers.numba_scgd
        contenders["Numba, gradients by hand"] = partial(loop, LONG // 4), LONG // 4
        if method == "nasa" and jit:
            contenders["NumPy, gradients by hand"] = partial(yardsticks.numpy_nasa, 10**4), 10**4
    case = f"{method.upper()}, one sample per step, {'with' if jit else 'without'} jit"
    for name, x in raced(STEP, case, contenders, unit="sample", rounds=5 if jit else 3).items():
        assert x == pytest.approx(OPTIMUM, rel=0.08), name


def test_batches(raced, installed):
    contenders = {"qcore": stepper(LONG, False, method="nasa", batch=64)}
    if installed("numba"):
        contenders["Numba, gradients by hand"] = partial(peers.numba_batches, LONG, 64), LONG
    for name, x in raced(
        STEP, "NASA, 64 samples per step", contenders, unit="sample", rounds=4
    ).items():
        assert x == pytest.approx(OPTIMUM, rel=0.02), name


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("SCGD, diminishing steps", {"method": "scgd", "diminishing": True, "step": 10}),
        ("adaptive", {"method": "adaptive"}),
    ],
)
def test_other_steps(raced, installed, case, options):
    contenders = {"qcore": stepper(LONG, True, **options)} if installed("llvmlite") else {}
    contenders["without jit"] = stepper(LONG // 4, False, **options)
    for name, x in raced(STEP, case, contenders, unit="sample", rounds=2).items():
        assert x == pytest.approx(OPTIMUM, rel=0.02), name
