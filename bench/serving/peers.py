"""The yardsticks' two systems in other simulators. Each function returns a 99th percentile: of the
wait in M/M/10 at load 0.9, or of the pool's latency. Each imports its own peer."""

import collections
import functools
import random

import numpy as np

POOL, RATE, RING = (4.0, 4.0, 2.0, 2.0, 1.0, 1.0, 1.0, 1.0), 12.8, 1024


def simpy_central(requests):
    """Callbacks, which are several times quicker than a process and a Resource."""
    import simpy

    env, draw, queue, waits, idle = (
        simpy.Environment(),
        random.Random(1),
        collections.deque(),
        [],
        10,
    )

    def start(_):
        nonlocal idle
        if queue:
            waits.append(env.now - queue.popleft())
            env.timeout(draw.expovariate(1)).callbacks.append(start)
        else:
            idle += 1

    def arrive(_):
        nonlocal idle
        env.timeout(draw.expovariate(9)).callbacks.append(arrive)
        queue.append(env.now)
        if idle:
            idle -= 1
            start(None)

    arrive(None)
    env.run(requests / 9)
    return np.quantile(waits, 0.99)


def simpy_pool(requests):
    import simpy

    env, draw, latencies = simpy.Environment(), random.Random(1), []
    queues, credit = [collections.deque() for _ in POOL], [0.0] * len(POOL)

    def start(k):
        env.timeout(draw.lognormvariate(-0.5, 1) / POOL[k], k).callbacks.append(leave)

    def leave(event):
        latencies.append(env.now - queues[event.value].popleft())
        if queues[event.value]:
            start(event.value)

    def arrive(_):
        env.timeout(draw.expovariate(RATE)).callbacks.append(arrive)
        loads = [len(queue) / speed for queue, speed in zip(queues, POOL, strict=True)]
        lowest = min(loads)
        tied = [k for k, load in enumerate(loads) if load == lowest]
        for k in tied:
            credit[k] += POOL[k]
        best = max(tied, key=credit.__getitem__)
        credit[best] -= sum(POOL[k] for k in tied)
        queues[best].append(env.now)
        if len(queues[best]) == 1:
            start(best)

    arrive(None)
    env.run(requests / RATE)
    return np.quantile(latencies, 0.99)


def ciw_central(requests):
    import ciw

    ciw.seed(1)
    network = ciw.create_network(
        [ciw.dists.Exponential(9)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[10],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(requests / 9)
    return np.quantile([record.waiting_time for record in simulation.get_all_records()], 0.99)


def ciw_pool(requests):
    """Node 1 is the balancer. On a tie the fastest server wins."""
    import ciw

    class LeastConnections(ciw.routing.NodeRouting):
        def next_node(self, individual):
            pairs = zip(self.simulation.transitive_nodes[1:], POOL, strict=True)
            return min(pairs, key=lambda pair: pair[0].number_of_individuals / pair[1])[0]

    ciw.seed(1)
    work = [ciw.dists.Lognormal(-0.5 - np.log(speed), 1) for speed in POOL]
    routers = [LeastConnections(), *(ciw.routing.Leave() for _ in POOL)]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(RATE), *[None] * len(POOL)],
        service_distributions=[ciw.dists.Deterministic(0), *work],
        number_of_servers=[float("inf"), *[1] * len(POOL)],
        routing=ciw.routing.NetworkRouting(routers),
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(requests / RATE)
    records = [record for record in simulation.get_all_records() if record.node > 1]
    return np.quantile([record.exit_date - record.arrival_date for record in records], 0.99)


@functools.cache
def _cimba_model():
    import cimba as cb

    class Pool(cb.Model):
        """Scheduled events, which are quicker than a process for each request. Its outputs are
        single numbers, so the percentile comes from a histogram with cells of 10 ms."""

        stop: cb.Param[float]
        speed: cb.Array[float]
        credit: cb.Array[float]
        born: cb.Array[float]
        due: cb.Array[float]
        head: cb.Array[int]
        tail: cb.Array[int]
        cells: cb.Array[int]
        percentile: cb.Output[float]

        @cb.on_start
        def begin(self):
            cb.schedule(self.arrive, 0.0)

        @cb.event
        def arrive(self):
            if cb.now() > self.stop:  # a window does not end scheduled events
                return
            cb.schedule(self.arrive, cb.random.exponential(1 / RATE))
            lowest, best, total = 1e300, -1, 0.0
            for k in range(8):
                lowest = min(lowest, (self.tail[k] - self.head[k]) / self.speed[k])
            for k in range(8):
                if (self.tail[k] - self.head[k]) / self.speed[k] == lowest:
                    self.credit[k] += self.speed[k]
                    total += self.speed[k]
                    if best < 0 or self.credit[k] > self.credit[best]:
                        best = k
            self.credit[best] -= total
            self.born[best * RING + self.tail[best] % RING] = cb.now()
            self.tail[best] += 1
            if self.tail[best] - self.head[best] == 1:
                service = cb.random.lognormal(-0.5, 1.0) / self.speed[best]
                self.due[best] = cb.now() + service
                cb.schedule(self.leave, service)

        @cb.event
        def leave(self):
            k = 0
            for other in range(1, 8):
                k = other if self.due[other] < self.due[k] else k
            latency = cb.now() - self.born[k * RING + self.head[k] % RING]
            self.cells[min(int(100 * latency), 4095)] += 1
            self.head[k] += 1
            self.due[k] = 1e300
            if self.tail[k] > self.head[k]:
                service = cb.random.lognormal(-0.5, 1.0) / self.speed[k]
                self.due[k] = cb.now() + service
                cb.schedule(self.leave, service)

        @cb.on_end
        def measure(self):
            total, below, cell = 0, 0, 0
            for k in range(8):
                total += self.head[k]
            while below < 0.99 * total:
                below += self.cells[cell]
                cell += 1
            self.percentile = cell / 100

    return Pool


def cimba_pool(requests):
    import cimba as cb

    model, time = _cimba_model()(), requests / RATE
    model.stop, model.speed, model.due = time, cb.Array(list(POOL)), cb.Array([1e300] * 8)
    model.credit, model.born = cb.Array([0.0] * 8), cb.Array([0.0] * 8 * RING)
    model.head, model.tail, model.cells = cb.Array(8), cb.Array(8), cb.Array(4096)
    experiment = cb.Experiment(model, replications=1, window=cb.Window(duration=time), seed=1)
    return experiment.run(workers=1)[model].percentile.values.item()
