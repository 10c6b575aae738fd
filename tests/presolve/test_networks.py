"""Followers who take cheapest paths, against a listing of every choice of paths."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, solve
from scipy.optimize import linprog

from pyomo_nrb import NearOptimalRobustLowerLevel
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._methods import paths
from pyomo_nrb._methods.portfolio import Portfolio
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._presolve.reduction import reduced
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._search.assembly import Plan
from pyomo_nrb._search.heuristics.schedule import Heuristics
from pyomo_nrb._search.incumbent import Incumbent

NODES, TOLLS = 6, 4
SPELLINGS = ["plain", "one block", "bounds as rows", "maximising", "rescaled", "no last row"]


class Roads:
    """A dear ring without tolls, and cheap chords of which the first few have one."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        chords = [(*rng.choice(NODES, 2, replace=False).tolist(), int(rng.integers(1, 6))) for _ in range(TOLLS + 2)]
        self.arcs = chords + [(i, (i + 1) % NODES, int(rng.integers(4, 12))) for i in range(NODES)]
        self.trips = [(*rng.choice(NODES, 2, replace=False).tolist(), int(rng.integers(1, 5))) for _ in range(3)]
        self.cap = None if seed % 2 else 7

    def routes(self, at, goal, seen=()):
        if at == goal:
            yield ()
        for a, (tail, head, _) in enumerate(self.arcs if at != goal else ()):
            if tail == at and head not in seen:
                yield from ((a, *rest) for rest in self.routes(head, goal, (*seen, at)))

    def optimum(self):
        """For each choice of paths, an LP gives the highest tolls at which they are cheapest."""
        options = [
            np.array([[a in route for a in range(TOLLS)] + [sum(self.arcs[a][2] for a in route)] for route in routes])
            for routes in (list(self.routes(o, d)) for o, d, _ in self.trips)
        ]
        cheapest = [{tuple(row[:-1]): row for row in table[np.argsort(-table[:, -1])]}.values() for table in options]
        best = 0.0
        for choice in itertools.product(*cheapest):
            rows = np.vstack([chosen - table for chosen, table in zip(choice, options, strict=True)])
            paid = sum(chosen[:-1] * trip[2] for chosen, trip in zip(choice, self.trips, strict=True))
            found = linprog(-paid, rows[:, :-1], -rows[:, -1], bounds=(0, self.cap))
            best = max(best, -found.fun) if found.status == 0 else best
        return best

    def model(self, spelling="plain", delta=None, limit=None):
        m, arcs, groups = pyo.ConcreteModel(), range(len(self.arcs)), range(len(self.trips))
        m.toll = pyo.Var(range(TOLLS), bounds=(0, self.cap))
        m.group = NearOptimalRobustLowerLevel([0] if spelling == "one block" else groups, delta=delta)
        flows, costs = {}, dict.fromkeys(m.group, 0)
        for g, (origin, destination, amount) in enumerate(self.trips):
            part = pyo.Block()
            m.group[g % len(m.group)].add_component(f"trip{g}", part)
            part.flow = pyo.Var(arcs, bounds=(None if spelling == "bounds as rows" else 0, None))
            part.rows = pyo.ConstraintList()
            for a in arcs:
                flows[g, a] = part.flow[a] * (10 ** self.rng.uniform(-2, 2) if spelling == "rescaled" else 1)
                costs[g % len(m.group)] += (self.arcs[a][2] + (m.toll[a] if a < TOLLS else 0)) * flows[g, a]
                if spelling == "bounds as rows":
                    part.rows.add(-2 * part.flow[a] <= 0)
            for n in range(NODES - (spelling == "no last row")):
                size = self.rng.choice([-30, -1, 0.1]) if spelling == "rescaled" else 1
                net = sum(((tail == n) - (head == n)) * flows[g, a] for a, (tail, head, _) in enumerate(self.arcs))
                part.rows.add(size * net == size * amount * ((n == origin) - (n == destination)))
        sense = -1 if spelling == "maximising" else 1
        for g, block in m.group.items():
            block.cost = pyo.Objective(expr=sense * costs[g], sense=sense)
        if limit is not None:
            m.limit = pyo.Constraint(expr=sum(flows[g, a] for g in groups for a in arcs[-NODES:][:2]) <= limit)
        m.revenue = pyo.Objective(expr=sum(m.toll[a] * flows[g, a] for g in groups for a in m.toll), sense=-1)
        return m


@pytest.fixture
def by_milp(monkeypatch):
    """The MILP comes before the tree and before any heuristic has found much."""
    advance = Portfolio.advance
    monkeypatch.setattr(Portfolio, "advance", lambda self, work: work != -1 and advance(self, work))
    monkeypatch.setattr(paths, "_LONGEST_PRELUDE", -1)


@pytest.mark.parametrize("seed", range(12))
def test_the_tree_however_the_network_is_written(seed):
    roads, spelling = Roads(seed), SPELLINGS[seed // 2]
    m = roads.model(spelling)
    assert not reduced(scale(read_model(m).problem).problem).kept.all()
    info = solve(m, method="branch")
    assert (info.status, info.objective) == ("optimal", close(roads.optimum(), 1e-6))


@pytest.mark.parametrize("seed", range(12, 24))
def test_the_milp_however_the_network_is_written(seed, by_milp):
    roads = Roads(seed)
    info = solve(roads.model(SPELLINGS[seed % 6]))
    assert (info.status, info.objective) == ("optimal", close(roads.optimum(), 1e-6))


@pytest.mark.parametrize("seed", range(24, 30))
def test_reassignment_alone_finds_the_optimum(seed):
    roads = Roads(seed)
    plan = Plan(scale(read_model(roads.model(SPELLINGS[seed % 6])).problem).problem)
    incumbent, best = Incumbent(plan.problem), roads.optimum()
    heuristics = Heuristics(plan, incumbent, Clock(), 0)
    heuristics._tasks = {"reassignment": heuristics._tasks["reassignment"]}
    heuristics._try(heuristics._space.start, "zero", eager=True)
    heuristics.run(1.0, lambda: plan.problem.objective(incumbent.value) >= best - 1e-6)
    assert plan.problem.objective(incumbent.value) == close(best, 1e-6)


@pytest.mark.parametrize("delta", [None, 0.5])
@pytest.mark.parametrize("seed", [0, 2, 6, 8])
def test_a_shared_limit_agrees_with_adversary_kkt(seed, delta, by_milp):
    info, other = (solve(Roads(seed).model(delta=delta, limit=2.5), method=x) for x in ("auto", "adversary_kkt"))
    assert (info.status, info.objective) == (other.status, close(other.objective, 1e-5))


def test_a_shared_limit_can_make_a_split_flow_optimal(by_milp):
    """At a toll of 4 the two roads cost the same, and the tolled one takes only 1.5 of the 2 units."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, None))
    m.group = g = NearOptimalRobustLowerLevel(delta=None)
    g.fast, g.slow = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    g.leave, g.arrive = pyo.Constraint(expr=g.fast + g.slow == 2), pyo.Constraint(expr=-g.fast - g.slow == -2)
    g.cost = pyo.Objective(expr=(1 + m.toll) * g.fast + 5 * g.slow)
    m.limit = pyo.Constraint(expr=g.fast <= 1.5)
    m.revenue = pyo.Objective(expr=m.toll * g.fast, sense=pyo.maximize)
    info = solve(m)
    assert (info.status, info.objective) == ("optimal", pytest.approx(6))


def test_a_price_that_the_leader_wants_for_itself_is_not_capped():
    roads = Roads(1)
    m = roads.model()
    m.toll.setub(1000)
    m.revenue.set_value(m.revenue.expr + m.toll[0])
    assert solve(m).status == "optimal" and m.toll[0].value == pytest.approx(1000)
