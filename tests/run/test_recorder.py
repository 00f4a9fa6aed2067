"""History, callback and stopping are the same in every family."""

import numpy as np
import pytest

import qcore
from qcore import compositional, descent, productform, routing
from tests.released import objects

ROUTED = routing.System(qcore.Poisson(4), [2, 3], [0.1, 0.2])
ERLANG = productform.ErlangLoss(10, 8)
ROWS = np.random.default_rng(1).permutation(objects.ROWS)
SEARCHES = {
    "split": (routing.optimize, [ROUTED], {"slots": 1e6}),
    "water-filling": (routing.optimize, [ROUTED, routing.WaterFilling], {"slots": 1e6}),
    "pattern": (routing.optimize, [ROUTED], {"slots": 1e7, "method": "pattern"}),
    "product form": (productform.optimize, [ERLANG, productform.Target(6)], {"time": 1e4}),
    "sample average": (compositional.minimize, [objects.constrained()], {"samples": 10**4}),
    "NASA": (compositional.minimize, [objects.composition(ROWS)], {"method": "nasa"}),
    "flow": (descent.minimize, [objects.network()], {"samples": 1000}),
    "flow, cyclic": (descent.minimize, [objects.network()], {"samples": 1000, "mode": "cyclic"}),
    "loss": (descent.minimize, [objects.newsvendor(ROWS)], {}),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_callback_sees_the_history_and_a_stopped_search_is_no_success(name):
    optimizer, arguments, options = SEARCHES[name]
    seen = []

    def stop(so_far):
        seen.append(so_far)
        raise StopIteration

    result = optimizer(*arguments, **options, rng=1, callback=stop)
    (so_far,) = seen
    assert (so_far.success, so_far.estimate) == (False, None)
    assert so_far.message == "the search is under way"
    assert result.success is False
    assert result.message.startswith("the callback stopped the search")
    for history in so_far.history, result.history:
        assert len({len(column) for column in history.values()}) == 1
        assert history["x"].shape[1:] == result.x.shape
        assert np.all(np.diff(history["spent"]) >= 0)


@pytest.mark.parametrize("name", SEARCHES)
def test_a_callback_must_be_a_function(name):
    optimizer, arguments, options = SEARCHES[name]
    with pytest.raises(TypeError, match="callback must be a function"):
        optimizer(*arguments, **options, callback=1)
