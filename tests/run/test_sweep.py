import numpy as np
import pytest

import qcore
from qcore import routing


def drops(load, failure, rng):
    system = routing.System(qcore.Poisson(load), [qcore.Poisson(3)] * 2, failure)
    return routing.simulate(system, routing.ConstantSplit([0.5, 0.5]), slots=1e5, rng=rng)


def test_reports_become_columns():
    table = qcore.sweep(drops, {"load": [2, 4], "failure": np.array([0.1, 0.2])}, rng=1, workers=2)
    assert table[["load", "failure"]].to_numpy().tolist() == [
        [2, 0.1],
        [2, 0.2],
        [4, 0.1],
        [4, 0.2],
    ]
    assert abs(table["drop_rate"][2] - 0.5433338441) < 4 * table["drop_rate_stderr"][2]
    assert {"backlog_1", "backlog_1_stderr", "slots"} < set(table)
    assert table["error"].isna().all()
    assert table.equals(qcore.sweep(drops, {"load": [2, 4], "failure": [0.1, 0.2]}, rng=1))


def test_random_numbers_are_common_unless_asked():
    def draw(x, rng):
        return rng.random()

    assert qcore.sweep(draw, {"x": range(600)})["value"].nunique() == 1
    assert qcore.sweep(draw, {"x": range(600)}, common=False)["value"].nunique() == 600


def test_a_failed_point_loses_no_other():
    with pytest.warns(UserWarning, match="1 of 3 points failed; row 1: ValueError: mean"):
        table = qcore.sweep(drops, {"load": [2, -1, 4], "failure": [0.1]}, rng=1)
    assert table["drop_rate"].isna().tolist() == [False, True, False]
    assert table["error"].notna().tolist() == [False, True, False]


def test_a_field_never_hides_a_setting():
    table = qcore.sweep(lambda x, rng: {"x": -x, "error": 1}, {"x": [1]})
    assert list(table) == ["x", "x_result", "error_result", "error"]


@pytest.mark.parametrize(
    "grid", [{}, [1], {"x": 1}, {"x": []}, {"x": "abc"}, {"rng": [1]}, {"x": range(10**12)}]
)
def test_bad_grids(grid):
    with pytest.raises((TypeError, ValueError), match="grid"):
        qcore.sweep(drops, grid)
