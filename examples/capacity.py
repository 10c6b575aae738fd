"""The paper's bounded example: what a follower's tolerance of 0.5 costs the leader."""

import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel, verify

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(0, None))
m.follower = f = NearOptimalRobustLowerLevel(delta=None)
f.y = pyo.Var(bounds=(0, None))
f.cost = pyo.Objective(expr=f.y)
f.demand = pyo.Constraint(expr=2 * m.x + f.y >= 5)
f.supply = pyo.Constraint(expr=5 * m.x - 4 * f.y <= 30)
m.capacity = pyo.Constraint(expr=-m.x + 4 * f.y <= 11)
m.budget = pyo.Constraint(expr=m.x + 2 * f.y <= 13)
m.cost = pyo.Objective(expr=m.x - 10 * f.y)
solver = pyo.SolverFactory("nrb")

solver.solve(m)
f.delta = 0.5
print(f"The optimistic plan, x = {m.x.value:.4f}, breaks under a near-optimal response:\n\n{verify(m)}\n")

solver.solve(m)
print(f"The robust plan, x = {m.x.value:.4f}, holds:\n\n{verify(m)}\n")

f.delta = 5
print("At delta = 5:", solver.solve(m).solver.message)
