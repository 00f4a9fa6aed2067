"""Each picture shows the numbers that it was given."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import qcore
from qcore import Estimate, compositional, descent, plot, productform, routing


@pytest.fixture
def ax():
    figure = Figure(figsize=(3, 2), dpi=40)
    yield figure.subplots()
    figure.draw_without_rendering()  # which is when text is parsed


def bar_ends(container, axis):
    return np.array(container.lines[2][0].get_segments())[:, :, axis]


def test_a_short_trace(ax):
    assert plot.trace(qcore.Trace([3, 0, 5, 4], slot="1min"), ax=ax) is ax
    values, edges, _ = ax.patches[0].get_data()
    assert (values.tolist(), edges.tolist()) == ([3, 0, 5, 4], [0, 1, 2, 3, 4])
    assert ax.get_xlabel() == "minutes"


def test_a_long_trace_keeps_its_peak_and_its_total(ax):
    values = np.ones(1_000_003)
    values[-2] = 90
    plot.trace(qcore.Trace(values), ax=ax)
    (peaks, edges, _), (means, _, _) = (patch.get_data() for patch in ax.patches)
    assert len(peaks) <= 500
    assert peaks.max() == 90
    assert means @ np.diff(edges) * 86400 == pytest.approx(values.sum())


def test_a_new_figure_for_an_idle_trace():
    ax = plot.trace(qcore.Trace([0]))
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_policies(ax):
    report = SimpleNamespace(drop_rate=Estimate(2, 0.1))
    plot.policies({"$\\nothing$": report, "b\n": Estimate(1, 0)}, ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [2, 1]
    assert bar_ends(ax.containers[0], 0) == pytest.approx(np.array([[1.804, 2.196], [1, 1]]), 1e-4)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["$\\nothing$", "b\\n"]


NETWORK = [(0, 1), (2, 1), (0, 2)], [3, -3, 0], 1
SEARCHES = {
    "routing": lambda: routing.optimize(
        routing.System(qcore.Poisson(4), [3, 3], [0.1, 0.2]), slots=1e5, rng=1
    ),
    "productform": lambda: productform.optimize(
        productform.CSMA([(0, 1)], [1, 1]), productform.Target([0.3, 0.2]), time=1e4, rng=1
    ),
    "compositional": lambda: compositional.minimize(
        compositional.Problem(
            inner=lambda x, xi: x - xi,
            outer=lambda x, y: y @ y,
            noise=[qcore.Exponential(1)],
            domain=qcore.Box([0], [3]),
            x0=[2],
        ),
        samples=1e4,
        rng=1,
    ),
    "descent": lambda: descent.minimize(descent.FlowNetwork(*NETWORK[:2], 0.9), samples=1e3, rng=1),
}


@pytest.mark.parametrize("family", SEARCHES)
def test_the_history_of_every_optimiser(ax, family):
    result = SEARCHES[family]()
    plot.history(result, ax=ax)
    assert np.array_equal(ax.lines[0].get_xdata(), result.history["spent"])
    assert np.array_equal(ax.lines[0].get_ydata(), result.history["fun"], equal_nan=True)
    ax.clear()
    plot.history(result, field="x", ax=ax)
    assert np.array_equal([line.get_ydata() for line in ax.lines], result.history["x"].T)


def test_many_runs_are_a_band(ax):
    def run(spent, fun):
        return qcore.Result(history={"spent": np.array(spent), "fun": np.array(fun)})

    runs = [run([0, 10], [9, 1]), run([1, 5, 20], [8, 4, 2]), run([0, 5], [7, 6])]
    plot.history({"three": runs, "one": runs[0]}, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 8], [5, 6], [10, 4], [20, 2]]
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((1.2, 8.8))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["three", "one"]
    for bad in [], {}, [1], {"a": [runs[0], None]}:
        with pytest.raises((TypeError, ValueError), match="result"):
            plot.history(bad, ax=ax)


def test_frequencies_of_a_model(ax):
    model = productform.ErlangLoss(2, 1)
    simulated = productform.simulate(model, time=1e4, frequencies=True, rng=1)
    plot.frequencies(simulated, productform.exact(model, frequencies=True), ax=ax)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([0.4, 0.4, 0.2])
    assert ax.lines[0].get_ydata() == pytest.approx([0.4, 0.4, 0.2], abs=0.03)


def test_frequencies_are_matched_by_state(ax):
    states = [[0, 0], [0, 1], [1, 0], [1, 1]]
    exact = SimpleNamespace(states=states, frequencies=Estimate([0.5, 0.05, 0.3, 0.15]))
    seen = SimpleNamespace(states=[[1, 0], [0, 0]], frequencies=Estimate([0.4, 0.6], 0.01))
    plot.frequencies(seen, exact, most=3, ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0,0", "1,0", "1,1"]
    assert list(ax.lines[0].get_ydata()) == [0.6, 0.4, 0]


def test_flows_point_the_way_they_go(ax):
    network = descent.FlowNetwork(*NETWORK)
    points = [[0, 0], [2, 0], [1, 1]]
    result = SimpleNamespace(mean_flows=np.array([2, -1, 1]), prices=Estimate([1, -1, 0]))
    plot.flows(network, result, positions=points, ax=ax)
    lines, dots = ax.collections
    assert np.array_equal(lines.get_segments(), np.array(points)[[[0, 1], [1, 2], [0, 2]]])
    assert lines.get_linewidths()[0] > lines.get_linewidths()[1] == lines.get_linewidths()[2]
    assert dots.get_array().tolist() == [1, -1, 0]


@pytest.mark.parametrize("size", [2, 12, 400])
def test_the_default_layout_draws_a_path_as_one(ax, size):
    supply = [1, *[0] * (size - 2), -1]
    network = descent.FlowNetwork([(node, node + 1) for node in range(size - 1)], supply, 1)
    points = plot.flows(network, descent.exact(network), ax=ax).collections[1].get_offsets()
    assert (np.diff(np.linalg.norm(points - points[0], axis=1)) > 0).all()


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: plot.trace([1, 2]), "trace"),
        (lambda: plot.trace(qcore.Trace([1]), ax=Figure()), "ax"),
        (lambda: plot.policies([Estimate(1)]), "reports"),
        (lambda: plot.policies({}), "reports"),
        (lambda: plot.policies({"a": Estimate([1, 2])}), "reports"),
        (lambda: plot.history(None), "result"),
        (lambda: plot.history(SimpleNamespace(history={"spent": [1]}), field="y"), "field"),
        (lambda: plot.frequencies(*[productform.exact(productform.ErlangLoss(2, 1))] * 2), "True"),
        (lambda: plot.flows(descent.FlowNetwork(*NETWORK), None), "result"),
    ],
)
def test_a_bad_argument_is_named_before_a_figure_opens(call, name):
    before = pyplot.get_fignums()
    with pytest.raises((TypeError, ValueError), match=name):
        call()
    assert pyplot.get_fignums() == before


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"qcore-queueing\[plot\]"):
        plot.trace(qcore.Trace([1]))
