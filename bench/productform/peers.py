"""Loss networks in other simulators. Each function returns the events and each class's blocking.

The workloads have up to four classes: class k < 3 uses link k, and class 3 uses all three links.
Calls last 1 on average. Each function imports its own peer, so a missing one skips only itself.
"""

import functools
import random

import numpy as np

ROUTES = ((0,), (1,), (2,), (0, 1, 2))


def _answer(accepted, lost):
    accepted, lost = np.array(accepted, float), np.array(lost, float)
    return 2 * accepted.sum() + lost.sum(), lost / (accepted + lost)


def run_simpy(capacity, loads, time):
    """Counters and callbacks, which are several times quicker than a process and a Resource."""
    import simpy

    env, draw = simpy.Environment(), random.Random(1).expovariate
    free, accepted, lost = [capacity] * 3, [0] * len(loads), [0] * len(loads)

    def leave(event):
        for link in event.value:
            free[link] += 1

    def arrive(event):
        k = event.value
        env.timeout(draw(loads[k]), k).callbacks.append(arrive)
        route = ROUTES[k]
        for link in route:
            if not free[link]:
                lost[k] += 1
                return
        for link in route:
            free[link] -= 1
        accepted[k] += 1
        env.timeout(draw(1), route).callbacks.append(leave)

    for k, load in enumerate(loads):
        env.timeout(draw(load), k).callbacks.append(arrive)
    env.run(time)
    return _answer(accepted, lost)


def run_ciw(capacity, loads, time):
    """One link only: a Ciw customer can't hold several nodes at once."""
    import ciw

    (load,) = loads
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(load)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[capacity],
        queue_capacities=[0],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(time)
    door = simulation.nodes[0]
    accepted = door.number_accepted_individuals
    return _answer([accepted], [door.number_of_individuals - accepted])


def run_rebop(capacity, loads, time):
    """Reactions, with a factor in the arrival rate that vanishes when a link has no free unit."""
    import rebop

    system = rebop.Gillespie()
    for k, load in enumerate(loads):
        units = [f"free{link}" for link in ROUTES[k]]
        room = "*".join(units)
        system.add_reaction(f"{load}*{room}/({room}+1e-9)", units, [f"call{k}", f"accepted{k}"])
        system.add_reaction(f"{load * 1e-9}/({room}+1e-9)", [], [f"lost{k}"])
        system.add_reaction(1, [f"call{k}"], units)
    start = {f"free{link}": capacity for link in range(min(len(loads), 3))}
    end = system.run(start, tmax=time, nb_steps=1, rng=1).isel(time=-1)
    return _answer(*([end[f"{n}{k}"] for k in range(len(loads))] for n in ("accepted", "lost")))


@functools.cache
def _cimba_model():
    import cimba as cb

    class Network(cb.Model):
        """Scheduled events, which are quicker than a process for each call."""

        stop: cb.Param[float]
        rising: cb.Array[float]
        free: cb.Array[int]
        counts: cb.Array[int]
        accepted: cb.Output[float]
        lost: cb.Output[float]
        first_accepted: cb.Output[float]
        first_lost: cb.Output[float]

        @cb.on_start
        def begin(self):
            cb.schedule(self.arrive, 0.0)

        @cb.event
        def arrive(self):
            if cb.now() > self.stop:  # a window does not end scheduled events
                return
            cb.schedule(self.arrive, cb.random.exponential(1 / self.rising[3]))
            pick, k = cb.random.uniform(0.0, self.rising[3]), 0
            while pick > self.rising[k]:
                k += 1
            if k < 3 and self.free[k] > 0:
                self.free[k] -= 1
                if k == 0:
                    cb.schedule(self.leave0, cb.random.exponential(1.0))
                elif k == 1:
                    cb.schedule(self.leave1, cb.random.exponential(1.0))
                else:
                    cb.schedule(self.leave2, cb.random.exponential(1.0))
            elif k == 3 and min(self.free[0], self.free[1], self.free[2]) > 0:
                for link in range(3):
                    self.free[link] -= 1
                cb.schedule(self.leave3, cb.random.exponential(1.0))
            else:
                k += 4
            self.counts[k] += 1

        @cb.event
        def leave0(self):
            self.free[0] += 1

        @cb.event
        def leave1(self):
            self.free[1] += 1

        @cb.event
        def leave2(self):
            self.free[2] += 1

        @cb.event
        def leave3(self):
            for link in range(3):
                self.free[link] += 1

        @cb.on_end
        def measure(self):
            self.first_accepted, self.first_lost = self.counts[0], self.counts[4]
            self.accepted = self.counts[0] + self.counts[1] + self.counts[2] + self.counts[3]
            self.lost = self.counts[4] + self.counts[5] + self.counts[6] + self.counts[7]

    return Network


def run_cimba(capacity, loads, time):
    """It reports the blocking of class 0 alone, since its outputs are single numbers."""
    import cimba as cb

    model = _cimba_model()()
    model.rising = cb.Array(np.cumsum([*loads, 0, 0, 0][:4], dtype=float).tolist())
    model.stop = float(time)
    model.free, model.counts = cb.Array([capacity] * 3), cb.Array(8)
    experiment = cb.Experiment(model, replications=1, window=cb.Window(duration=time), seed=1)
    found = experiment.run(workers=1)[model]
    names = ("accepted", "lost", "first_accepted", "first_lost")
    accepted, lost, first_accepted, first_lost = (getattr(found, n).values.item() for n in names)
    return 2 * accepted + lost, _answer([first_accepted], [first_lost])[1]
