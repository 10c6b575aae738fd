"""The paper's bounded example as files, and what a model read from files amounts to."""

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

MPS = """NAME example
ROWS
 N cost
 G demand
 L supply
 L capacity
 L budget
COLUMNS
 x cost 1 demand 2
 x supply 5 capacity -1
 x budget 1
 y cost -10 demand 1
 y supply -4 capacity 4
 y budget 2
RHS
 RHS demand 5 supply 30
 RHS capacity 11 budget 13
ENDATA
"""
AUX = "N 1\nM 2\nLC 1\nLR 0\nLR 1\nLO 1\nOS 1\n"
SECTIONS = (
    "@NUMVARS\n1\n@NUMCONSTRS\n2\n@VARSBEGIN\ny 1.\n@VARSEND\n"
    "@CONSTRSBEGIN\ndemand\nsupply\n@CONSTRSEND\n@NAME\nan example\n@MPS\na.mps\n"
)
LP = """Minimize
 cost: x - 10 y
Subject To
 demand: 2 x + y >= 5
 supply: 5 x - 4 y <= 30
 capacity: - x + 4 y <= 11
 budget: x + 2 y <= 13
End
"""
KNAPSACK = """NAME knapsack
ROWS
 N profit
 L weight
COLUMNS
 a profit -6 weight 4
 b profit -5 weight 3
 c profit -4 weight 2
RHS
 RHS weight 7
BOUNDS
 UI B a 1
 UI B b 2
 UI B c 2
ENDATA
"""
INTERDICTION = "N 3\nM 4\nLC 3\nLC 4\nLC 5\nLR 1\nLR 2\nLR 3\nLR 4\nLO -6\nLO -5\nLO -4\nOS 1\nIC 1\nIC 2\nIC 3\nIB 3\n"


def save(folder, model=MPS, aux=AUX, name="café 1.mps", encode=str.encode):
    (folder / name).write_bytes(encode(model))
    (folder / f"{name.split('.')[0]}.aux").write_bytes(encode(aux))
    return str(folder / name)


def contents(m):
    def linear(expression):
        form = generate_standard_repn(expression)
        return {v.index(): a for v, a in zip(form.linear_vars, form.linear_coefs, strict=True)}, form.constant

    return [
        {
            "variables": {name: (*v.bounds, v.is_integer()) for name, v in variables.items()},
            "rows": {name: (row.lb, linear(row.body)[0], row.ub) for name, row in block.rows.items()},
            "objective": (block.objective.sense == pyo.maximize, *linear(block.objective.expr)),
        }
        for block, variables in ((m, m.x), (m.follower, m.follower.y))
    ]
