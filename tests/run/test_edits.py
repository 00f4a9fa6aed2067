"""A checkpoint answers only for the code and the values that wrote it."""

import importlib
import itertools
import os
import runpy
import subprocess
import sys

import numpy as np
import pytest

import qcore
from qcore import InputError, compositional, productform
from qcore._run import code, identity

PRELUDE = """
import argparse, dataclasses, enum, functools, logging, os, pathlib, threading
import numpy as np, pandas as pd
from scipy import interpolate, stats
import qcore
from qcore import routing
"""
# In each script, @ stands for a number that is then edited.
SCRIPTS = {
    "body": "def f(x, rng): return x * @",
    "lambda among others": "g, f = (lambda x, rng: 0), (lambda x, rng: (lambda: x * @)())",
    "global": "K = @\ndef f(x, rng): return sum(x * K for _ in range(1))",
    "closure": "f = (lambda k: lambda x, rng: x * k)(@)",
    "default": "def f(x, rng, k=@): return x * k",
    "keyword default": "def f(x, rng, *, k=@): return x * k",
    "helper": "def g(n): return g(n - 1) if n else @\ndef f(x, rng): return g(2)",
    "cached helper": "g = functools.cache(lambda: @)\ndef f(x, rng): return g()",
    "vectorised": "g = np.vectorize(lambda x: x * @)\ndef f(x, rng): return float(g(x))",
    "decorator": "def d(g): return functools.wraps(g)(lambda **k: g(**k))\nf = d(lambda x, rng: @)",
    "partial": "def g(x, rng, h): return h()\nf = functools.partial(g, h=lambda: @)",
    "array": "A = np.zeros(5000); A[2500] = @\ndef f(x, rng): return A.sum()",
    "long list": "A = [[0]] * 99 + [[@]]\ndef f(x, rng): return A[-1][0]",
    "frame": "D = pd.DataFrame({'a': [@], 'b': ['t']})\ndef f(x, rng): return D.a[0]",
    "counted": "S = {'k': @, 'n': 0}\ndef f(x, rng): S['n'] += 1; return S['k']",
    "namespace": "A = argparse.Namespace(k=@)\ndef f(x, rng): return A.k",
    "path": "P = pathlib.Path('log@')\ndef f(x, rng): return int(P.name[-1])",
    "set": "S = {'a', 'b', @}\ndef f(x, rng): return 1 in S or x in {'u', 'v', 'w'}",
    "enum": "K = enum.Enum('E', {'A': @}).A\ndef f(x, rng): return K.value",
    "law": "L = stats.gamma(@)\ndef f(x, rng): return L.rvs(random_state=rng)",
    "spline": "S = interpolate.CubicSpline([0, 1], [0, @])\ndef f(x, rng): return float(S(x))",
    "model": "S = routing.System(@, [3], 0.1)\ndef f(x, rng): return S.arrivals.mean",
    "method": "class M:\n def g(self): return @\n def f(self, x, rng): return self.g()\nf = M().f",
    "attribute": "class M:\n def __call__(self, x, rng): return self._k\nf = M(); f._k = @",
    "slots": "c = dataclasses.make_dataclass('C', ['k'], slots=True)(@)\nf = lambda x, rng: c.k",
    "beside resources": "L, G, K = threading.Lock(), logging.getLogger('f'), @\n"
    "def f(x, rng):\n with L: G.debug(os.environ.get('X')); return K",
}


@pytest.fixture
def run(tmp_path):
    """Runs a script from a file, as a new process would, and sweeps its `f` with one checkpoint."""
    names = itertools.count()

    def sweep(text):
        (file := tmp_path / f"script{next(names)}.py").write_text(PRELUDE + text)
        scope = {"__name__": "script"}
        exec(compile(file.read_text(), str(file), "exec"), scope)
        return qcore.sweep(scope["f"], {"x": [1]}, rng=1, checkpoint=tmp_path / "run")["value"][0]

    return sweep


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_edit_is_refused_and_a_moved_function_is_not(run, name):
    def script(number):
        return SCRIPTS[name].replace("@", number)

    first = run(script("1"))
    assert run("\n\n# moved\n" + script("1")) == first
    with pytest.raises(InputError, match="written with (other code in|another value of) `function"):
        run(script("5"))


def test_layout_comments_and_docstrings_are_no_edit(run):
    run("def f(x, rng): return x * 2")
    assert run('def f(x: int, rng):\n    """Twice."""\n    return (x  # this\n        * 2)') == 2


def test_the_refusal_names_the_value_and_can_be_overridden(run, monkeypatch):
    run("K = 1\ndef f(x, rng): return K")
    with pytest.raises(InputError, match="value of `function: f > K`.* QCORE_RESUME_EDITED=1"):
        run("K = 2\ndef f(x, rng): return K")
    monkeypatch.setenv("QCORE_RESUME_EDITED", "1")
    assert run("K = 2\ndef f(x, rng): return K") == 1


def test_an_edit_in_the_users_own_module_is_refused(run, tmp_path, monkeypatch):
    (tmp_path / "my_settings.py").write_text("import os\nK, UNUSED = 1, 1")
    monkeypatch.syspath_prepend(tmp_path)
    settings = importlib.import_module("my_settings")
    script = "import my_settings\ndef f(x, rng): return my_settings.K"
    run(script)
    settings.UNUSED = 2
    assert run(script) == 1
    settings.K = 2
    with pytest.raises(InputError, match=r"my_settings\.K"):
        run(script)


def test_what_the_run_itself_changes_is_no_edit(tmp_path):
    calls, noise = [], np.random.default_rng()

    def point(x, rng):
        calls.append(x)
        return noise.random()

    tables = [qcore.sweep(point, {"x": [1, 2]}, checkpoint=tmp_path / "run") for _ in range(3)]
    assert calls == [1, 2] and tables[0].equals(tables[2])


def test_another_python_compares_the_source(run, monkeypatch):
    run("def f(x, rng): return x * 2")
    for module in code, identity:
        monkeypatch.setattr(module, "BYTECODE", "another")
    assert run("def f(x, rng): return x * 2") == 2
    with pytest.raises(InputError, match="other code"):
        run("def f(x, rng): return x * 3")


def test_the_digest_of_a_source_is_the_same_in_every_python(tmp_path):
    (file := tmp_path / "script.py").write_text(
        "def f(x, k=-1.5, *a, **b):\n"
        "    for y in [z**2 for z in x[1:3] if z]:\n"
        "        print(f'{y:.2f} of {k!r}', (lambda: ...)(), {1: None})\n"
    )
    function = runpy.run_path(str(file))["f"]
    assert code.code_digests(function)[code.SOURCE][:16] == "ddf46cf609ea10a3"


def test_without_source_the_bytecode_decides_or_a_warning_says_that_nothing_can(
    tmp_path, monkeypatch
):
    def sweep(text):
        return qcore.sweep(eval(text), {"x": [1]}, checkpoint=tmp_path / "run")["value"][0]

    assert sweep("lambda x, rng: x + 2") == sweep("lambda x, rng: x + 2") == 3
    with pytest.raises(InputError, match="other code"):
        sweep("lambda x, rng: x - 2")
    for module in code, identity:
        monkeypatch.setattr(module, "BYTECODE", "another")
    with pytest.warns(UserWarning, match="another version of Python"):
        assert sweep("lambda x, rng: x + 2") == 3


def test_a_file_that_changed_after_it_was_loaded_does_not_speak_for_the_function(tmp_path):
    (file := tmp_path / "script.py").write_text("def f(): return 1")
    function = runpy.run_path(str(file))["f"]
    file.write_text("def f(): return 22")
    assert code.SOURCE not in code.code_digests(function)


def test_traits_are_the_same_in_every_process(tmp_path):
    script = PRELUDE
    for name in "set", "law", "path", "beside resources", "frame", "model":
        script += SCRIPTS[name].replace("@", "1")
        script += f"\nprint(qcore.sweep(f, dict(x=[1]), checkpoint='{name}').value[0])\n"
    (tmp_path / "script.py").write_text(script)
    outputs = [
        subprocess.run(
            [sys.executable, "-W", "error", "script.py"],
            cwd=tmp_path,
            env={**os.environ, "PYTHONHASHSEED": seed, "X": seed},
            capture_output=True,
            text=True,
        )
        for seed in "12"
    ]
    assert [done.stderr for done in outputs] == ["", ""]
    assert outputs[0].stdout == outputs[1].stdout


def test_the_noise_of_a_problem_and_the_steps_of_a_tuner_count_too(tmp_path):
    def minimize(mean):
        problem = compositional.Problem(
            lambda x, xi: (x - xi) ** 2,
            lambda x, y: y.sum(),
            lambda rng, n: rng.normal(mean, 1, n),
            qcore.Box([-50], [50]),
            [0],
        )
        return compositional.minimize(problem, samples=2000, rng=1, checkpoint=tmp_path / "run").x

    def tuner(size):
        model, target = productform.ErlangLoss(10, 8), productform.Target(6)
        return productform.Tuner(model, target, method="gradient", step=lambda n: size / n)

    assert minimize(1) == minimize(1)
    with pytest.raises(InputError, match="> mean`"):
        minimize(5)
    tuner(1).save(tmp_path / "tuner")
    tuner(1).load(tmp_path / "tuner")
    with pytest.raises(InputError, match="> size`"):
        tuner(2).load(tmp_path / "tuner")
