"""Read a Pyomo model, refusing what no method can take. The model is not changed."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import Block, BooleanVar, Objective, Var
from pyomo.gdp import Disjunct

from pyomo_nrb._errors import ModelError, UnsupportedModelError
from pyomo_nrb._modeling.block import FollowerData, declared
from pyomo_nrb._modeling.cloning import cloned
from pyomo_nrb._modeling.disjuncts import inside, restrictions
from pyomo_nrb._modeling.duals import duals_of
from pyomo_nrb._modeling.expressions import Linear, bounds_of, describe, linear_form, number, quietly
from pyomo_nrb._modeling.layout import Layout
from pyomo_nrb._modeling.nonlinear import with_nonlinear_parts
from pyomo_nrb._modeling.ownership import LEADER, Ownership
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._modeling.shortcuts import without_collection
from pyomo_nrb._modeling.walking import variables_in
from pyomo_nrb._problem.problem import Follower, Protected


def read_model(model: Any) -> Reading:
    with quietly(), without_collection():
        return with_nonlinear_parts(_Reader(Ownership(model)).read(model))


def read_copy(model: Any) -> Reading:
    """Read a clone of the model as it was declared. A transformation of the user's may be stale, so it goes."""
    reading = read_model(cloned(model))
    current = [reading.objective, *reading.follower_objectives]
    for block in reading.generated:
        for component in block.record.deactivated:
            if component.ctype is not Objective or any(component is objective for objective in current):
                component.activate()
        block.parent_block().del_component(block)
    return dataclasses.replace(reading, generated=[])


def read_delta(follower: Any) -> float | None:
    delta = declared(follower, "delta")
    if delta is None:
        return None
    if getattr(delta, "is_indexed", bool)() or not getattr(delta, "is_fixed", lambda: True)():
        raise ModelError(f"delta of '{follower.name}' must be one number or Param, but is '{delta}'.")
    result = number(delta, f"delta of '{follower.name}'")
    return result if result >= 0 else None


class _Reader:
    def __init__(self, ownership: Ownership) -> None:
        self.ownership = ownership
        self.blocks = ownership.followers
        self.deltas = [read_delta(block) for block in self.blocks]
        self.chosen = [ownership.protected_by(j) for j in range(len(self.blocks))]
        self.variables: list[Any] = []
        self.owners: list[int] = []
        self.owned: dict[int, list[int]] = {owner: [] for owner in ownership.levels}
        self.column_of: dict[int, int] = {}
        self.terms: list[tuple[Any, Any]] = []
        self.products: dict[int, list[tuple[float, int, int]]] = {}
        self.rows: list[tuple[Any, Linear]] = []
        self.follower_rows: list[list[int]] = [[] for _ in self.blocks]
        self.protected: list[Protected] = []
        self.general: set[int] = set()
        """The followers that are not plain linear programs."""
        self.duals = {id(v) for block in self.blocks for v in duals_of(block).variables.values()}

    def read(self, model: Any) -> Reading:
        leader = self.ownership.levels[LEADER]
        costs = [self._read_follower(j) for j in range(len(self.blocks))]
        for constraint in leader.constraints:
            self._add_leader_row(constraint, linear_form(constraint))
        objective, goal, robust = self._read_objective()
        booleans = self._read_logic()
        # Even a variable that nothing mentions makes the model infeasible if it can take no value.
        idle = [v for v in self.ownership.variables if id(v) not in self.column_of and not v.fixed]
        self._mentioned(tuple(v for v in idle if _has_no_value(v)))
        for variable in self.variables:
            self._require_domain(variable)
        self._read_duals()
        self.ownership.require_variables(j for j in range(len(self.blocks)) if not self.owned[j])
        layout = Layout(self.variables, self.terms, self.products, has_epigraph=bool(robust))
        objectives = [self.ownership.levels[j].objectives[0] for j in range(len(self.blocks))]
        followers = []
        for j, block in enumerate(self.blocks):
            own, rows = np.array(self.owned[j], dtype=np.intp), np.array(self.follower_rows[j], dtype=np.intp)
            cost = int(objectives[j].sense) * layout.over(self.owned[j], costs[j])
            followers.append(Follower(block.name, own, rows, cost, self.deltas[j], j not in self.general))
        sense = 1 if objective is None else int(objective.sense)
        if robust:
            self.protected.append(Protected(len(self.rows) - 1, sense, robust))
        return Reading(
            model=model,
            problem=layout.problem(self.rows, goal, sense, tuple(followers), tuple(self.protected)),
            variables=self.variables,
            terms=self.terms,
            products=self.products,
            constraints=[constraint for constraint, _ in self.rows],
            constants=np.array([form.constant for _, form in self.rows]),
            objective=objective,
            followers=self.blocks,
            follower_objectives=objectives,
            follower_costs=[layout.cost(cost) for cost in costs],
            logic=leader.others,
            booleans=booleans,
            idle=[v for v in idle if id(v) not in self.column_of and id(v) not in self.duals],
            generated=self.ownership.generated,
        )

    def _read_follower(self, j: int) -> Linear:
        level, name = self.ownership.levels[j], self.blocks[j].name
        if not level.objectives:
            raise ModelError(f"Follower '{name}' has no active objective. Declare one on its block.")
        _require_one_objective(f"Follower '{name}'", level.objectives)
        if level.others:
            raise UnsupportedModelError(
                f"Follower '{name}' holds the {level.others[0].ctype.__name__} '{level.others[0].name}'. "
                "A follower takes plain constraints alone: remove it, or give it to the leader."
            )
        for constraint in level.constraints:
            form = linear_form(constraint)
            # A row without the follower's variables only restricts the leader.
            if j in self._follower_form(j, constraint, form):
                self.follower_rows[j].append(len(self.rows))
            self._add_row(constraint, form)
        cost = linear_form(level.objectives[0])
        self._follower_form(j, level.objectives[0], cost)
        self._add_term(level.objectives[0], cost)
        return cost

    def _follower_form(self, j: int, component: Any, form: Linear) -> set[int]:
        """Refuse what follower j may not hold. Returns the owners of its variables."""
        curved = self._nonlinear_variables(form)
        owners = self._place(form) | self._mentioned(curved)
        if owners - {LEADER, j}:
            other = next(v for v in (*form.variables, *curved) if self._owner(v) not in (LEADER, j))
            raise UnsupportedModelError(
                f"{describe(component)} of follower '{self.blocks[j].name}' uses '{other.name}', which belongs "
                f"to follower '{self.blocks[self._owner(other)].name}'. Followers must be independent: merge "
                "the two, or make this a leader's constraint."
            )
        for variable in (*form.variables, *curved) if self.duals else ():
            if id(variable) in self.duals:
                raise UnsupportedModelError(
                    f"{describe(component)} of follower '{self.blocks[j].name}' uses the multiplier "
                    f"'{variable.name}'. Only the leader's objective and constraints may: move it there."
                )
        if j in self._mentioned(curved):
            self.general.add(j)
        return owners

    def _read_duals(self) -> None:
        """A multiplier that the leader uses ties it to the follower's dual solution."""
        for j, block in enumerate(self.blocks):
            own = {id(self.rows[row][0]) for row in self.follower_rows[j]}
            for constraint, variable in duals_of(block).variables.items():
                if not variable.fixed and (variable.has_lb() or variable.has_ub()):
                    self._mentioned((variable,))
                if id(variable) not in self.column_of and not variable.fixed:
                    continue
                if id(constraint) not in own:
                    raise ModelError(
                        f"The leader uses {block.name}.dual() of '{constraint.name}', which is not an active "
                        "constraint on that follower's variables. Pass one that is."
                    )
                self.general.add(j)

    def _protects(self, j: int, constraint: Any) -> bool:
        chosen = self.chosen[j]
        return self.deltas[j] is not None and (chosen is None or id(constraint) in chosen)

    def _add_leader_row(self, component: Any, form: Linear) -> None:
        followers = self._exposed(form, lambda j: self._protects(j, component))
        if followers:
            for side, limit in ((1, form.upper), (-1, form.lower)):
                if math.isfinite(limit):
                    self.protected.append(Protected(len(self.rows), side, followers))
        self._add_row(component, form)

    def _exposed(self, form: Linear, guards: Callable[[int], Any]) -> tuple[int, ...]:
        """The followers that can move the form, and that it must withstand."""
        owners = self._place(form)
        curved = self._mentioned(self._nonlinear_variables(form))
        exposed = tuple(j for j in sorted(owners | curved) if j != LEADER and guards(j))
        self.general.update(curved.intersection(exposed))
        return exposed

    def _add_row(self, component: Any, form: Linear) -> None:
        self._add_term(component, form)
        self.rows.append((component, form))

    def _add_term(self, component: Any, form: Linear) -> None:
        if form.nonlinear is not None:
            if form.products is not None:
                place = self.column_of
                self.products[len(self.terms)] = [(c, place[id(a)], place[id(b)]) for c, a, b in form.products]
            self.terms.append((form.nonlinear, component))

    def _read_objective(self) -> tuple[Any, Linear | None, tuple[int, ...]]:
        objectives = self.ownership.levels[LEADER].objectives
        _require_one_objective("The leader", objectives)
        if not objectives:
            return None, None, ()
        form = linear_form(objectives[0])
        wanted = [
            d is not None and declared(f, "robust_objective") for f, d in zip(self.blocks, self.deltas, strict=True)
        ]
        robust = self._exposed(form, wanted.__getitem__)
        (self._add_row if robust else self._add_term)(objectives[0], form)
        return objectives[0], form, robust

    def _read_logic(self) -> list[Any]:
        """Give a column to each variable of the leader's disjunctions and SOS sets."""
        booleans = list(self.ownership.booleans)
        for component in self.ownership.levels[LEADER].others:
            if component.ctype is Disjunct:
                booleans += component.component_data_objects(BooleanVar, descend_into=(Block, Disjunct))
                self._mentioned(tuple(v for v in inside(component, Var, active=None) if not v.fixed))
                for block in inside(component, Block):
                    if isinstance(block, FollowerData):
                        raise UnsupportedModelError(
                            f"Follower '{block.name}' is inside the Disjunct '{component.name}'. Move it out."
                        )
            for restriction, variables in restrictions(component):
                for j in self._mentioned(variables) - {LEADER}:
                    if self._protects(j, restriction):
                        raise UnsupportedModelError(
                            f"'{restriction.name}' mentions follower '{self.blocks[j].name}', but a constraint "
                            "in a disjunct or an SOS set cannot be protected. List the constraints to protect in "
                            "upper=, or turn a disjunction into plain constraints with gdp.bigm first."
                        )
        return booleans

    def _place(self, form: Linear) -> set[int]:
        """Look up the columns of its linear part. Returns their owners."""
        try:
            form.columns = list(map(self.column_of.__getitem__, map(id, form.variables)))
        except KeyError:
            self._mentioned(form.variables)
            return self._place(form)
        return set(map(self.owners.__getitem__, form.columns))

    def _mentioned(self, variables: tuple[Any, ...]) -> set[int]:
        """Give new variables a column. Returns their owners."""
        owners = set()
        for variable in variables:
            column = self.column_of.get(id(variable))
            if column is None:
                column = self.column_of[id(variable)] = len(self.variables)
                self.variables.append(variable)
                self.owners.append(self.ownership.owner(variable))
                self.owned[self.owners[column]].append(column)
            owners.add(self.owners[column])
        return owners

    def _nonlinear_variables(self, form: Linear) -> tuple[Any, ...]:
        if form.nonlinear is None:
            return ()
        if form.products is not None:
            variables = tuple({id(v): v for _, a, b in form.products for v in (a, b)}.values())
        else:
            variables = tuple(variables_in(form.nonlinear, include_fixed=False))
        self._mentioned(variables)
        return variables

    def _owner(self, variable: Any) -> int:
        return self.owners[self.column_of[id(variable)]]

    def _require_domain(self, variable: Any) -> None:
        if variable.is_continuous():
            return
        if self._owner(variable) != LEADER:
            self.general.add(self._owner(variable))
        if not variable.is_integer():
            raise UnsupportedModelError(
                f"Variable '{variable.name}' has the domain {variable.domain}. Use a real or an integer interval."
            )


def _require_one_objective(subject: str, objectives: list[Any]) -> None:
    if len(objectives) > 1:
        raise ModelError(
            f"{subject} has {len(objectives)} active objectives, among them '{objectives[0].name}' and "
            f"'{objectives[1].name}'. Deactivate all but one; each follower needs its own "
            "NearOptimalRobustLowerLevel."
        )


def _has_no_value(variable: Any) -> bool:
    lower, upper = bounds_of(variable)
    return bool((np.ceil(lower) if variable.is_integer() else lower) > upper)
