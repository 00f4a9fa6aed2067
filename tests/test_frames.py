import json

import numpy as np

import qcore
from qcore import Estimate, routing


def test_a_report_has_a_row_for_each_number():
    system = routing.System(qcore.Poisson(4), [2, 3], 0.1)
    report = routing.simulate(system, routing.ShortestQueue(), slots=1e5, rng=1)
    frame = report.to_frame()
    assert frame.loc["backlog", "mean"].tolist() == report.backlog.mean.tolist()
    assert frame.loc["backlog"].index.tolist() == [0, 1]
    assert tuple(frame.loc[("drop_rate", ""), ["low", "high"]]) == report.drop_rate.interval()
    assert frame.loc[("slots", ""), "mean"] == report.slots
    assert "<table" in report._repr_html_()


def test_a_result_keeps_the_users_labels_and_escapes_them_in_a_notebook():
    labels = {"x": [["west", "<east>"]], "flow": [[("a", "b"), ("b", "c")]], "load": ["uv", "pq"]}
    result = qcore.Result(
        x=np.array([1.0, 2.0]),
        flow=Estimate([3, 4], 0.5),
        load=Estimate([[5, 6], [7, 8]], 1),
        success=True,
        message="x < 3",
        _labels=labels,
    )
    frame = result.to_frame()
    assert frame.loc["x", "mean"].to_dict() == {"west": 1, "<east>": 2}
    assert frame.loc[("x", "<east>"), "mean"] == 2
    assert frame.loc[("flow", ("b", "c")), "mean"] == 4
    assert frame.loc["load", "mean"].to_dict()[("v", "p")] == 7
    page = result._repr_html_()
    assert "&lt;east&gt;" in page and "x &lt; 3" in page and "success: True" in page
    assert "_labels" not in repr(result) + json.dumps(result.to_dict())
