"""Runs a method on a network's samples, through the shared runner."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from qcore._run.recorder import notify
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Floats, State
from qcore.descent._flow_result import history_row, sampled_result, solve_tally
from qcore.descent._history import so_far, stopped
from qcore.descent._network import FlowNetwork
from qcore.descent._schedule import Schedule, landmarks
from qcore.descent._settings import Settings
from qcore.descent._solve import Solution
from qcore.descent._sweeps import Sweeps
from qcore.descent._tally import CHECK, SEARCH, Draws, batch_width, count, join, total

Callback = Callable[[Result], object] | None


def by_newton(
    network: FlowNetwork, settings: Settings, plan: Schedule, session: Session, callback: Callback
) -> Result:
    """Solve the model of each step, from the answer to the one before."""
    tally, point, held, halted = None, None, 0, False
    history: list[Floats] = []
    for step in range(1, plan.steps + 1):
        size = int(plan.sizes(step - 1, 1)[0])
        if size > held:
            tally = join(tally, session.run(Draws(network, session.seed, SEARCH, held, size)))
            solution, held = solve_tally(network, tally, settings.price_bound, point), size
            point = None if solution.fault else solution.point
        updates = np.full(len(network.nodes), step)
        latest = history_row(solution.point, step, held)
        halted = notify(callback, partial(so_far, [*history, latest], updates))
        if halted or step == plan.steps or landmarks(step - 1, 1, len(updates))[0]:
            history.append(latest)
        if halted:
            break
    assert tally is not None
    fresh = None if halted else _check(network, session, held)
    result = sampled_result(
        solution, tally, steps=step, updates=updates, history=history, fresh=fresh
    )
    return stopped(result) if halted else result


def by_sweeps(sweeps: Sweeps, plan: Schedule, session: Session, callback: Callback) -> Result:
    """One step of a block mode, or of the baseline, for each entry of the schedule."""
    network, chunk = sweeps.network, sweeps.network._chunk
    rows_of = lru_cache(1)(partial(network._rows, session.seed, SEARCH))

    def advance(state: State) -> float:
        done, held = state["steps"], int(state["arrays"]["sums"][0])
        offset = held - held % chunk
        reach = min(offset + chunk, held + sweeps.most)
        sizes = plan.sizes(done, min(sweeps.room(state), chunk))
        sizes = sizes[sizes <= reach]
        end = int(sizes[-1]) if len(sizes) else reach
        up, supply = rows_of(held // chunk)
        up, supply = up[held - offset : end - offset], supply[held - offset : end - offset]
        marked = landmarks(done, len(sizes), len(network.nodes))
        state["done"] = done + len(sizes) == plan.steps
        marked[-1:] |= state["done"]
        sweeps.advance(state, up, supply, sizes - held, marked)
        fresh = count(network, up, supply, held, batch_width(network, end))
        state["tally"] = join(state.get("tally"), fresh) if end > held else state["tally"]
        return end - held

    halted, told = False, 0
    for state in session.iterate(partial(sweeps.start, session.seed), advance):
        if len(state["history"]) > told:
            told, updates = len(state["history"]), state["arrays"]["updates"]
            if halted := notify(callback, partial(so_far, state["history"], updates)):
                break
    fresh = None if halted else _check(network, session, int(total(state["tally"])[0]))
    solution = solve_tally(network, state["tally"], sweeps.settings.price_bound)
    result = sweeps_result(sweeps, state, solution, fresh)
    return stopped(result) if halted else result


def sweeps_result(sweeps: Sweeps, state: State, solution: Solution, fresh: State | None) -> Result:
    """`solution` is the polish on the last model, since error bars hold only at its minimum."""
    return sampled_result(
        solution,
        state["tally"],
        steps=state["steps"],
        updates=state["arrays"]["updates"],
        history=state["history"],
        fresh=fresh,
        answer=sweeps.x(state) if sweeps.settings.method == "sa" else None,
    )


def _check(network: FlowNetwork, session: Session, samples: int) -> State | None:
    """Fresh samples. Not for a run cut short, whose checkpoint keeps that place for a step."""
    if network._observed or samples < 8:
        return None
    return session.run(Draws(network, session.seed, CHECK, 0, samples // 4))
