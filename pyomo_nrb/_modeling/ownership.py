"""Settle who owns each block, variable, constraint and objective of a model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, BooleanVar, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.gdp import Disjunct

from pyomo_nrb._errors import ModelError, UnsupportedModelError
from pyomo_nrb._modeling.block import FollowerData, declared
from pyomo_nrb._modeling.duals import duals_of
from pyomo_nrb._modeling.generated import GeneratedBlock, generated_around
from pyomo_nrb._modeling.guards import Guard, Notice
from pyomo_nrb._modeling.walking import variables_in

LEADER = -1


@dataclass
class Level:
    """The active components of the leader or of one follower."""

    constraints: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    others: list[Any] = field(default_factory=list)
    """Whatever else restricts the model: disjunctions, logic, SOS sets, and types unknown to us."""


class Ownership:
    def __init__(self, model: Any) -> None:
        if not isinstance(model, BlockData):
            raise ModelError(f"Expected a Pyomo model, not {type(model).__name__}.")
        if not model.is_constructed():
            raise ModelError(f"Model '{model.name}' is abstract. Call create_instance() and use the result.")
        self.generated: list[Any] = []
        self.variables: list[Any] = []
        self.booleans: list[Any] = []
        self._blocks = list(self._walk(model, {id(model)}))
        self.followers = [block for block in self._blocks if isinstance(block, FollowerData)]
        if not self.followers:
            raise ModelError(
                f"Model '{model.name}' has no active follower. Declare one with NearOptimalRobustLowerLevel."
            )
        self._owners: dict[int, int] = {}
        self._chosen: dict[int, tuple[Any, set[int]]] = {}
        self._claim_blocks()
        self._claim_variables()
        self.levels = {owner: Level() for owner in range(LEADER, len(self.followers))}
        self._collect()
        if model.parent_block() is not None:
            self._require_whole(model)

    def owner(self, component: Any) -> int:
        """The index of the follower that owns a variable, block or constraint, or `LEADER`."""
        if component is None:
            return LEADER
        owner = self._owners.get(id(component))
        if owner is None:
            owner = self.owner(component.parent_block())
            if isinstance(component, BlockData):
                self._owners[id(component)] = owner
        return owner

    def protected_by(self, j: int) -> set[int] | None:
        """The ids of the constraints that follower j's `upper=` names; None if it has the default."""
        follower = self.followers[j]
        upper = declared(follower, "upper")
        if upper is None:
            return None
        if id(upper) in self._chosen:  # the members of an indexed follower share theirs
            return self._chosen[id(upper)][1]
        chosen: set[int] = set()
        self._chosen[id(upper)] = upper, chosen
        for member in _members(upper, follower, "upper", (Block, Constraint)):
            if member.model() is not follower.model() or self.owner(member) != LEADER:
                raise ModelError(
                    f"upper= of '{follower.name}' names '{member.name}', which is not the leader's. "
                    "List only the leader's constraints, or blocks that hold them."
                )
            if member.ctype is Constraint:
                chosen.add(id(member))
            else:
                chosen.update(map(id, member.component_data_objects(Constraint, descend_into=(Block, Disjunct))))
        return chosen

    def require_variables(self, idle: Iterable[int]) -> None:
        """Of the followers with nothing to choose, refuse one that was given no variables at all.

        Fixed variables, an empty index set and an empty member of an indexed follower can all come from data.
        """
        suspects = [j for j in idle if declared(self.followers[j], "variables") is None]
        if not suspects:
            return
        owners = {
            self.owner(b) for b in self._blocks if any(True for _ in b.component_objects(Var, descend_into=False))
        }
        owners |= set(range(len(self.followers))) - set(suspects)
        provided = {id(self.followers[j].parent_component()) for j in owners - {LEADER}}
        for j in suspects:
            follower, objective = self.followers[j], self.levels[j].objectives[0]
            if id(follower.parent_component()) in provided:
                continue
            mentioned = next(iter(variables_in(objective.expr, include_fixed=False)), None)
            if mentioned is None and variables_in(objective.expr):
                continue  # whoever owns them, they are fixed
            if mentioned is not None or follower.parent_component() is follower:
                example = "" if mentioned is None else f": '{mentioned.name}' in its objective is the leader's"
                raise ModelError(
                    f"Follower '{follower.name}' has no variables{example}. Declare the follower's variables on its "
                    "block, or list them in variables=."
                )

    def _walk(self, block: Any, seen: set[int]) -> Iterator[Any]:
        yield block
        for child in block.component_data_objects(Block, active=True, descend_into=False):
            if isinstance(child, GeneratedBlock):
                self.generated.append(child)
            elif id(child) not in seen:
                seen.add(id(child))
                yield from self._walk(child, seen)

    def _claim_blocks(self) -> None:
        reachable = set(map(id, self._blocks))
        claims = []
        for j, follower in enumerate(self.followers):
            for block in [follower, *_members(declared(follower, "lower"), follower, "lower", (Block,))]:
                if id(block) not in reachable or block is self._blocks[0] is not follower:
                    raise ModelError(
                        f"lower= of '{follower.name}' names '{block.name}', which is not an active block inside "
                        "the model. Attach it to the model, beside the leader's components, and activate it."
                    )
                self._claim(block, j)
                claims.append((block, j))
        for block, j in claims:
            outer = block.parent_block()
            while outer is not None and self._owners.get(id(outer), j) == j:
                outer = outer.parent_block()
            if outer is not None:
                raise UnsupportedModelError(
                    f"Follower '{self.followers[j].name}' is nested in follower "
                    f"'{self.followers[self._owners[id(outer)]].name}'. Only two levels are supported: "
                    "declare followers side by side."
                )

    def _claim_variables(self) -> None:
        for j, follower in enumerate(self.followers):
            for variable in _members(declared(follower, "variables"), follower, "variables", (Var,)):
                if variable.model() is not follower.model():
                    raise ModelError(
                        f"variables= of '{follower.name}' names '{variable.name}', which is not in this model. "
                        "Attach it to the model."
                    )
                self._claim(variable, j, self.owner(variable))
            self._owners.update((id(variable), LEADER) for variable in duals_of(follower).variables.values())

    def _claim(self, component: Any, j: int, inherited: int = LEADER) -> None:
        previous = self._owners.get(id(component), inherited)
        if previous not in (LEADER, j):
            raise ModelError(
                f"'{component.name}' is owned twice, by followers '{self.followers[previous].name}' and "
                f"'{self.followers[j].name}'. Leave it with one of them."
            )
        self._owners[id(component)] = j

    def _collect(self) -> None:
        suspended = {id(component) for block in self.generated for component in block.record.deactivated}
        seen: set[int] = set()  # a Reference shows a component a second time
        for block in self._blocks:
            for component in block.component_objects(descend_into=False):
                ctype = component.ctype
                if ctype is Var or ctype is BooleanVar:
                    (self.variables if ctype is Var else self.booleans).extend(component.values())
                if not isinstance(component, ActiveComponent) or isinstance(component, (Guard, Notice)):
                    continue
                if ctype is Block or ctype is Suffix:
                    continue
                kind = "constraints" if ctype is Constraint else "objectives" if ctype is Objective else "others"
                for member in component.values():
                    if id(member) in seen or not (member.active or id(member) in suspended):
                        continue
                    seen.add(id(member))
                    level = self.levels[self.owner(member)]
                    getattr(level, kind).append(member)
        for level in self.levels.values():
            # An objective that the user has added since replaces the one that a transformation deactivated.
            level.objectives = [objective for objective in level.objectives if objective.active] or level.objectives

    def _require_whole(self, model: Any) -> None:
        """A block may serve as the model, but not if the leader's view of its followers lies outside it."""
        inside = set(map(id, self._blocks))
        outside = (
            component
            for component in model.model().component_data_objects((Constraint, Objective), active=True)
            if id(component.parent_block()) not in inside
        )
        for component in outside:
            if generated_around(component) is None and any(
                self.owner(v) != LEADER for v in variables_in(component.expr)
            ):
                raise ModelError(
                    f"'{component.name}' mentions a follower in '{model.name}', but is outside that block. Pass the "
                    "whole model; to transform one follower, name it in targets=."
                )


def _members(value: Any, follower: Any, keyword: str, ctypes: tuple[type, ...]) -> Iterator[Any]:
    """Flatten a component, a slice, or a collection of either."""
    if isinstance(value, ComponentBase) and value.ctype in ctypes:
        yield from value.values() if value.is_indexed() else [value]
    elif isinstance(value, (Iterable, IndexedComponent_slice)) and not isinstance(value, (str, ComponentBase)):
        for item in value:
            yield from _members(item, follower, keyword, ctypes)
    elif value is not None:
        kinds = " or ".join(ctype.__name__ for ctype in ctypes)
        hint = " To protect the objective, pass robust_objective=True." if keyword == "upper" else ""
        raise ModelError(
            f"{keyword}= of '{follower.name}' takes {kinds} components, but "
            f"'{getattr(value, 'name', value)}' is a {type(value).__name__}.{hint}"
        )
