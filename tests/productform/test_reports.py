"""What reports show, and under which names."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from qcore import productform as pf
from tests.productform.models import CLOSED, ERLANG, GENERAL, OPEN


@pytest.mark.parametrize("model", [GENERAL, CLOSED, OPEN])
def test_blocking_is_not_shown_where_it_means_nothing(model):
    for report in pf.exact(model), pf.simulate(model, time=1e3, rng=1):
        for shown in report, pickle.loads(pickle.dumps(report)):
            assert "blocking" not in repr(shown) + shown._repr_html_()
            assert "blocking" not in shown.to_frame().index
        assert not report.blocking.mean.any()
        assert not any(report.to_dict()["blocking"]["mean"])
    assert "blocking" in pf.exact(ERLANG).to_frame().index


def test_classes_keep_their_names_and_are_matched_by_them():
    demand = pd.DataFrame([[1, 0], [2, 1]], ["voice", "video"], ["east", "west"])
    model = pf.LossNetwork(demand, {"west": 2, "east": 5}, pd.Series({"video": 1, "voice": 3}))
    assert model == pf.LossNetwork([[1, 0], [2, 1]], [5, 2], [3, 1])
    model = pickle.loads(pickle.dumps(model)).with_rates({"video": 1, "voice": 2})
    report = pf.exact(model, covariance=True, frequencies=True)
    means = report.to_frame()["mean"]
    assert means["blocking"]["video"] == report.blocking.mean[1]
    assert means["covariance"].to_dict()["voice", "video"] == report.covariance.mean[0, 1]
    assert means["frequencies"].to_dict()[0, 0] == report.frequencies.mean[0]
    target = pickle.loads(pickle.dumps(pf.Target({"video": 3, "voice": 1})))
    best = pf.optimize(model, target, time=1e3, rng=1)
    assert "'video'" in best.message
    assert list(best.to_frame().loc["x"].index) == ["voice", "video"]
    with pytest.raises(ValueError, match="rates names 'data', which is none of"):
        model.with_rates({"data": 1})
    with pytest.raises(ValueError, match="rates lacks 'video'"):
        model.with_rates({"voice": 1})


def test_nodes_and_stations_keep_their_names():
    air = pf.simulate(pf.CSMA(nx.path_graph("abc"), {"c": 3, "a": 1, "b": 0}), time=1e3, rng=1)
    assert air.to_frame()["mean"]["occupancy"].to_dict() == pytest.approx(
        {"a": 0.5, "b": 0, "c": 0.75}, abs=0.05
    )
    routing = pd.DataFrame([[1, 0], [0, 0]], ["web", "db"], ["db", "web"])
    report = pf.exact(pf.OpenNetwork(routing, {"db": 4, "web": 2}, {"web": 1}))
    assert np.allclose(report.to_frame()["mean"]["utilization"][["web", "db"]], [0.5, 0.25])


def test_printed_reports_name_their_entries():
    site = pf.MultiClassNetwork({"web": {"cpu": 1, "disk": 2}}, population=2)
    lines = [line.split(maxsplit=1) for line in repr(pf.exact(site)).splitlines()]
    assert lines[1:3] == [["classes", "['web']"], ["stations", "['cpu', 'disk']"]]
    assert "classes" not in repr(pf.exact(pf.MultiClassNetwork([[1, 2]], population=2)))
    assert "['a', 'b']" in repr(pf.exact(pf.CSMA(nx.path_graph("ab"), 1)))


def test_weights_and_bounds_are_matched_by_name():
    model = pf.LossNetwork([1, 2], 4, {"voice": 3, "video": 1})

    def best(weights, lower):
        objective = pickle.loads(pickle.dumps(pf.Blocking(None, weights)))
        found = pf.optimize(model, objective, time=1e3, bounds=(lower, 9), rng=1)
        return [*found.x, found.fun]

    named = best(pd.Series({"video": 5, "voice": 1}), pd.Series({"video": 0.5, "voice": 2}))
    assert named == best([1, 5], [2, 0.5])


def test_staffing_matches_its_arguments_by_their_labels():
    calls = pd.DataFrame([[10, 20], [30, 40]], ["mon", "tue"], ["sales", "support"])
    service = pd.Series({"support": 0.5, "sales": 2})
    share = pd.DataFrame([[0.5, 0.6], [0.9, 0.99]], ["tue", "mon"], ["support", "sales"])
    wanted = pf.staffing(calls.to_numpy(), [2, 0.5], within=0, share=[[0.99, 0.9], [0.6, 0.5]])
    assert (pf.staffing(calls, service, within=0, share=share) == wanted).all(axis=None)
    assert pf.staffing(10, 1, within=0, share=1e-20) == 11  # the fewest that keep up
