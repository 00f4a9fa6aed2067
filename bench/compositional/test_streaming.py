"""The streaming methods: the time of a step."""

from functools import partial

import numpy as np
import pytest

from bench.compositional import streaming_peers as peers
from qcore import compositional

STEP = "Compositional problems: a tracking step"
OPTIMUM = np.array([2.85, 4.86, 7.63])  # of the NASA case


def stepper(samples, **options):
    """The whole call, with its draws and its final check."""
    problem = peers.nasa_case()
    return lambda: compositional.minimize(problem, samples=samples, rng=1, **options).x


@pytest.mark.parametrize("batch", [1, 64])
def test_nasa_step(raced, installed, elsewhere, batch):
    samples = 10**6 if batch == 1 else 10**7
    contenders = {"qcore": (stepper(samples, method="nasa", batch=batch), samples)}
    if installed("jax"):  # its flags and cached constants belong to a process
        if batch == 1:
            contenders["JAX scan, float64"] = elsewhere(peers.jax_nasa, 10**5, True), 10**5
        fused = elsewhere(peers.jax_nasa, 10**6, True, XLA_FLAGS=peers.FUSED)
        contenders["JAX scan, float64, XLA tuned"] = fused, 10**6
        contenders["JAX scan, float32"] = elsewhere(peers.jax_nasa, 10**6, False), 10**6
    if installed("numba"):
        from bench import yardsticks

        if batch == 1:
            contenders["NumPy, gradients by hand"] = partial(yardsticks.numpy_nasa, 10**4), 10**4
        contenders["Numba, gradients by hand"] = partial(yardsticks.numba_nasa, 10**6), 10**6
    case = f"NASA, qcore with batch={batch}" + ", the peers with 1" * (batch > 1)
    for name, x in raced(STEP, case, contenders, unit="sample", rounds=12).items():
        assert x == pytest.approx(OPTIMUM, rel=0.08), name


def test_other_steps(raced):
    methods = {
        "NASA": {"method": "nasa"},
        "SCGD, constant steps": {"method": "scgd", "step": 100},
        "SCGD, diminishing steps": {"method": "scgd", "diminishing": True, "step": 10},
        "adaptive": {"method": "adaptive"},
    }
    contenders = {name: (stepper(10**6, **options), 10**6) for name, options in methods.items()}
    for name, x in raced(STEP, "qcore's methods", contenders, unit="sample", rounds=5).items():
        assert x == pytest.approx(OPTIMUM, rel=0.02), name
