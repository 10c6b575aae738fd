"""Seeded models with linear, convex and pricing followers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import shortest_path

from pyomo_nrb import NearOptimalRobustLowerLevel

LEADERS = 5


def _dot(coefficients: Any, variables: Any) -> Any:
    return sum(a * v for a, v in zip(coefficients.tolist(), variables.values(), strict=True))


def xu_wang(size: int, seed: int, delta: float | None) -> Any:
    """A fresh draw from the distribution of BilevelLib's MIBLP-XU, without integrality.

    Each level has `size` variables and 0.4 times as many dense rows.
    """
    rng = np.random.default_rng([size, seed, 1])
    height = max(1, round(0.4 * size))
    m = pyo.ConcreteModel(f"xu_wang_{size}_{seed}")
    m.x = pyo.Var(range(size), bounds=(0, 10))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta)
    capped = rng.random(size) < 0.5  # the library bounds those that were integers
    f.y = pyo.Var(range(size), bounds=lambda _, j: (0, 1500 if capped[j] else None))
    for block, least in ((m, 30), (f, 10)):
        block.rows = pyo.ConstraintList()
        for limit in rng.integers(least, least + 101, height).tolist():
            leader, own = rng.integers(0, 11, (2, size))
            block.rows.add(_dot(leader, m.x) + _dot(own, f.y) <= limit)
    costs = rng.integers(-50, 51, (3, size))
    m.cost = pyo.Objective(expr=_dot(costs[0], m.x) + _dot(costs[1], f.y))
    f.cost = pyo.Objective(expr=_dot(costs[2], f.y))
    return m


def network(seed: int, delta: float | None, nodes: int = 256, links: int = 30, zones: int = 6) -> Any:
    """A shipper routes goods across a square grid at least cost. There are almost four arcs per node.

    The leader buys capacity on `links` express arcs. It minimises that outlay plus the cost of transport, less a
    subsidy on express flow, and the shipper ignores outlay and subsidy. Each of `zones` rows limits the emissions
    of some express arcs and one district's roads. Buying nothing is robust for every delta up to 20.
    """
    rng = np.random.default_rng([nodes, seed, 2])
    side = round(nodes**0.5)
    places = np.array([divmod(i, side) for i in range(side**2)])
    apart = np.abs(places[:, None] - places).sum(axis=2)
    roads = np.argwhere(apart == 1)
    eastward = np.argwhere((apart <= 4) & (places[:, 1] - places[:, None, 1] >= 2))
    tails, heads = np.vstack([rng.choice(eastward, links, replace=False), roads]).T
    arcs = np.arange(len(tails))
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(arcs)), (np.append(tails, heads), np.tile(arcs, 2))))
    lengths = apart[tails, heads]
    costs = (lengths * np.where(arcs < links, rng.uniform(1, 3, len(arcs)), rng.uniform(2, 10, len(arcs)))).round(2)
    capacities = rng.integers(6, 13, len(arcs))  # each row of the grid can carry its own load
    supplies = np.zeros(side**2)
    supplies[::side] = rng.integers(2, 7, side)
    supplies[side - 1 :: side] = -supplies[::side]

    emissions = rng.uniform(0.5, 1.5, (zones, len(arcs))).round(2) * (apart[heads[:zones]][:, tails] <= 1)
    emissions[:, :links] = 3 * lengths[:links] * (arcs[:links] % zones == np.arange(zones)[:, None])
    roads_alone = {"A_eq": incidence, "b_eq": supplies, "bounds": np.outer(capacities * (arcs >= links), [0, 1])}
    budget = linprog(costs, **roads_alone).fun + 20
    limits = [np.ceil(-linprog(-row, [costs], [budget], **roads_alone).fun + row[:links].sum()) for row in emissions]

    m = pyo.ConcreteModel(f"network_{nodes}_{seed}")
    m.capacity = pyo.Var(range(links), bounds=(0, 8))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta)
    f.flow = pyo.Var(arcs.tolist(), bounds=lambda _, a: (0, None if a < links else int(capacities[a])))

    def total(row: Any) -> Any:
        return sum(float(row[a]) * f.flow[a] for a in np.flatnonzero(row).tolist())

    f.cost = pyo.Objective(expr=total(costs))
    f.balance = pyo.Constraint(range(side**2), rule=lambda _, i: total(incidence[[i]].toarray()[0]) == supplies[i])
    f.express = pyo.Constraint(range(links), rule=lambda _, a: f.flow[a] <= m.capacity[a])
    m.emissions = pyo.Constraint(range(zones), rule=lambda _, k: total(emissions[k]) <= limits[k])
    subsidies = lengths * rng.uniform(0, 1.5, len(arcs))
    burden = (costs - subsidies * (arcs < links)).round(2)
    prices = (lengths[:links] * rng.uniform(1, 3, links)).round(2)
    m.cost = pyo.Objective(expr=_dot(prices, m.capacity) + total(burden))
    return m


class ConvexData(NamedTuple):
    shape: Any
    pull: Any
    cost: Any
    own: Any
    leader: Any
    limits: Any
    exposed: Any
    rooms: Any
    outlay: Any
    gain: Any


def convex_data(size: int, seed: int) -> ConvexData:
    """The rooms are drawn so that a protected row binds in most problems."""
    rng = np.random.default_rng([size, seed])
    shape = np.eye(size) + rng.normal(size=(size, size)) / (2 * size**0.5)
    pull, cost = rng.uniform(0, 2 / LEADERS, (size, LEADERS)), rng.normal(size=size)
    rows = rng.uniform(-0.5, 1, (size, size)), rng.uniform(-1, 1, (size, LEADERS)), size * rng.uniform(0.5, 1, size)
    exposed = rng.uniform(0, 1, (max(1, size // 2), size))
    rooms = exposed.sum(axis=1) * rng.uniform(1.8, 2.8, len(exposed))
    return ConvexData(shape, pull, cost, *rows, exposed, rooms, rng.uniform(0, 0.5, LEADERS), rng.uniform(0, 1, size))


def convex_model(kind: str, size: int, seed: int, delta: float | None) -> Any:
    """A follower with `size` variables and dense rows, and half as many protected rows.

    With `kind="qp"` it tracks a target that the leader moves. With "soc" its cost is linear, and it stays in
    an ellipsoid that the leader moves.
    """
    data = convex_data(size, seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(LEADERS), bounds=(0, 5))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta)
    f.y = pyo.Var(range(size), bounds=(0, 10))
    squares = sum((_dot(data.shape[i], f.y) - _dot(data.pull[i], m.x)) ** 2 for i in range(size))
    f.cost = pyo.Objective(expr=_dot(data.cost, f.y) + (squares if kind == "qp" else 0))
    if kind == "soc":
        f.ellipsoid = pyo.Constraint(expr=pyo.sqrt(squares) <= size**0.5)
    limits, rooms = data.limits.tolist(), data.rooms.tolist()
    f.rows = pyo.Constraint(
        range(size), rule=lambda _, i: _dot(data.own[i], f.y) + _dot(data.leader[i], m.x) <= limits[i]
    )
    m.rows = pyo.Constraint(range(len(rooms)), rule=lambda _, k: _dot(data.exposed[k], f.y) <= rooms[k])
    m.cost = pyo.Objective(expr=_dot(data.outlay, m.x) - _dot(data.gain, f.y))
    return m


def toll_model(nodes: int, seed: int, delta: float | None, groups: int = 2, shared: bool = False) -> Any:
    """A toll-free two-way ring, and one tolled chord per node: three arcs per node in all.

    Each group makes a trip that the chords shorten. At most a quarter of it may take the middle arc of its
    toll-free route. With `shared`, one row limits the groups' total instead.
    """
    rng = np.random.default_rng([nodes, seed])
    costs = {}
    for i in range(nodes):
        costs[i, (i + 1) % nodes] = costs[(i + 1) % nodes, i] = float(rng.integers(4, 10))
    free = dict(costs)
    while len(costs) < 3 * nodes:
        a, b = rng.choice(nodes, 2, replace=False).tolist()
        costs.setdefault((a, b), float(rng.integers(2, 8)))
    tolled = [arc for arc in costs if arc not in free]
    ring = np.zeros((nodes, nodes))
    for arc, cost in free.items():
        ring[arc] = cost
    everything = ring.copy()
    for arc in tolled:
        everything[arc] = costs[arc]
    saving = shortest_path(ring) - shortest_path(everything)
    trips = [
        divmod(int(k), nodes) for k in rng.choice(np.argsort(-saving, axis=None)[: 4 * nodes], groups, replace=False)
    ]

    m = pyo.ConcreteModel()
    m.toll = pyo.Var(tolled, bounds=(0, float(saving.max())))

    def travellers(b: Any, g: int) -> None:
        origin, destination = trips[g]
        b.flow = pyo.Var(list(costs), bounds=(0, None))
        b.paid = pyo.Expression(expr=sum(m.toll[arc] * b.flow[arc] for arc in tolled))
        b.cost = pyo.Objective(expr=b.paid + sum(cost * b.flow[arc] for arc, cost in costs.items()))
        b.balance = pyo.Constraint(
            range(nodes),
            rule=lambda b, i: (
                sum(((t == i) - (h == i)) * b.flow[t, h] for t, h in costs if i in (t, h))
                == (i == origin) - (i == destination)
            ),
        )

    m.group = NearOptimalRobustLowerLevel(range(groups), rule=travellers, delta=delta)
    distances, before = shortest_path(ring, return_predecessors=True)
    middles = []
    for origin, node in trips:
        while distances[origin, before[origin, node]] > distances[origin, trips[len(middles)][1]] / 2:
            node = int(before[origin, node])
        middles.append((int(before[origin, node]), node))
    if shared:
        m.capacity = pyo.Constraint(expr=sum(m.group[g].flow[middles[g]] for g in m.group) <= groups / 4)
    else:
        m.capacity = pyo.Constraint(range(groups), rule=lambda m, g: m.group[g].flow[middles[g]] <= 0.25)
    m.revenue = pyo.Objective(expr=sum(b.paid for b in m.group.values()), sense=pyo.maximize)
    return m
