"""The registered transformations: options, targets, and the map back to the user's components."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, ClassVar

from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.component import ComponentBase

from pyomo_nrb._errors import OptionError
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._modeling.generated import GeneratedBlock
from pyomo_nrb._options import configure
from pyomo_nrb._transformations.adversary import Formulation
from pyomo_nrb._transformations.adversary_kkt import AdversaryKKT
from pyomo_nrb._transformations.applying import all_or_nothing, edit, remember_logic
from pyomo_nrb._transformations.bilinear import Bilinear
from pyomo_nrb._transformations.disjunctive import Disjunctive
from pyomo_nrb._transformations.indicator import encode
from pyomo_nrb._transformations.precision import with_moderate_bounds
from pyomo_nrb._transformations.robustness import add_optimistic, add_robustness
from pyomo_nrb._transformations.settings import Settings, declare_shared_options, positive_number
from pyomo_nrb._transformations.workspace import Workspace


def _targets(model: Any, targets: Any) -> list[Any]:
    """The members of the targets: by default, the model."""
    if targets is None:
        return [model]
    members: list[Any] = []
    for target in [targets] if isinstance(targets, (ComponentBase, str)) else targets:
        if not isinstance(target, ComponentBase) or not any(block is model for block in _lineage(target)):
            raise OptionError(
                f"The target '{target}' is not a component of model '{model.name}'. Pass one of its blocks."
            )
        members += target.values() if target.is_indexed() else [target]
    return members


def _lineage(component: Any) -> Iterator[Any]:
    """The component, and each block around it."""
    while component is not None:
        yield component
        component = component.parent_block()


_ARGUMENTS = """
    Keyword Args:
        targets: Followers, or blocks that hold them. By default all.
        derive_bounds (bool): Prove the bounds that ``gdp.bigm`` and ``gdp.hull`` need. True by default; False saves
            the time when ``nrb.indicator`` follows.
        slack_bound (float): Your own bound on the slacks that have no proven one. It may cut off the optimum.
        multiplier_bound (float): The same for multipliers.
        vertex_limit (int): The most vertices of one polyhedron to enumerate.
        primal_rows (bool): Also state each protected row at the optimal response. True by default.
        strong_duality (bool): Add the strong-duality inequality of each plain linear follower. False by default.
        linear_certificate (bool): Use the linear certificate for prices, where it applies. True by default.
        margin (float): The linear certificate's distance from ties, at delta = 0.
        epsilon (float): Write ``slack * multiplier <= epsilon`` instead of disjunctions, for an NLP solver.

    Raises:
        OptionError: For an unknown or invalid option, or a target without a follower.
        ModelError: If data has changed since an earlier transformation, or another one protects the same follower.
        UnsupportedModelError: For a follower or a protected row that it cannot take, such as an integer follower.

    After an error the model is as it was.
    """


class _Reformulation(Transformation):
    formulation: ClassVar[type[Formulation] | None] = None

    CONFIG = ConfigDict()
    CONFIG.declare("targets", ConfigValue(description="Followers, or blocks that hold them. Default: all."))
    CONFIG.declare("derive_bounds", ConfigValue(True, Bool, "Derive the bounds that gdp.bigm and gdp.hull need."))
    CONFIG.declare("slack_bound", ConfigValue(None, positive_number, "For slacks without a proven bound."))
    CONFIG.declare("multiplier_bound", ConfigValue(None, positive_number, "For multipliers without a proven bound."))
    CONFIG.declare("epsilon", ConfigValue(None, positive_number, "Relax complementarity to a product below this."))
    CONFIG.declare("linear_certificate", ConfigValue(True, Bool, "Use it for prices, where it applies."))
    declare_shared_options(CONFIG)

    def __init_subclass__(cls) -> None:
        cls.__doc__ = inspect.cleandoc(cls.__doc__ or "") + "\n\n" + inspect.cleandoc(_ARGUMENTS)

    def _apply_to(self, model: Any, **options: Any) -> None:
        config = configure(self.CONFIG, {**options.pop("options", {}), **options})
        reading, caveat = with_moderate_bounds(read_model(model))
        followers: set[int] = set()
        held: dict[int, set[int]] = {}
        for j, follower in enumerate(reading.followers):
            for block in _lineage(follower):
                held.setdefault(id(block), set()).add(j)
        for target in _targets(model, config.targets):
            if id(target) not in held:
                raise OptionError(
                    f"The target '{target.name}' holds no active follower. Pass a NearOptimalRobustLowerLevel, "
                    "or a block that holds one."
                )
            followers |= held[id(target)]
        settings = Settings(
            **{field.name: config[field.name] for field in dataclasses.fields(Settings) if field.name in config}
        )

        def write(workspace: Workspace) -> None:
            if caveat:
                workspace.caveat(caveat)
            if self.formulation is None:
                add_optimistic(workspace, sorted(followers))
            else:
                add_robustness(workspace, self.formulation, sorted(followers))

        edit(reading, settings, write)

    def get_source(self, component: Any) -> Any:
        """The user's constraint, variable or follower that a generated component stands for.

        Args:
            component: One that a transformation wrote, such as a multiplier or a disjunction.

        Raises:
            OptionError: If it stands for no single component of the original model.
        """
        labels, current = [], component
        while current is not None and not isinstance(current, GeneratedBlock):
            if not current.is_indexed():
                labels.append(current.index())
            current = current.parent_block()
        sources = {} if current is None else current.record.sources
        # Below a protected row the follower is only a heading, so the row is the better answer.
        found = [sources[label] for label in labels if isinstance(label, str) and label in sources]
        found.sort(key=lambda source: hasattr(source, "component"))
        if not found:
            raise OptionError(f"'{component.name}' does not stand for one component of the original model.")
        return found[0]


@TransformationFactory.register("nrb.kkt", doc="Follower optimality as KKT conditions: the optimistic problem.")
class KKT(_Reformulation):
    """Replace each follower's objective by its KKT conditions, with complementarity as disjunctions.

    Alone, this is the optimistic problem. A follower with prices, a quadratic cost or multipliers that the leader uses
    also gets strong-duality rows, and the leader's revenue or income at those multipliers becomes linear.

    Example::

        TransformationFactory("nrb.kkt").apply_to(model)
        TransformationFactory("gdp.bigm").apply_to(model)
        SolverFactory("highs").solve(model)
    """


@TransformationFactory.register("nrb.dual_bilinear", doc="Near-optimal robustness by bilinear dual certificates.")
class DualBilinear(_Reformulation):
    """Apply ``nrb.kkt``, and protect each row by a dual solution of its adversary, whose multipliers are variables.

    That makes products, except where the leader moves a follower's costs alone and is not in the row.

    Example::

        TransformationFactory("nrb.dual_bilinear").apply_to(model)
        TransformationFactory("nrb.indicator").apply_to(model)
        SolverFactory("scip_direct").solve(model)
    """

    formulation = Bilinear


@TransformationFactory.register("nrb.extended", doc="nrb.kkt, then nrb.disjunctive_extended.")
@TransformationFactory.register("nrb.disjunctive_extended", doc="Near-optimal robustness over the dual vertices.")
class DisjunctiveExtended(_Reformulation):
    """Apply ``nrb.kkt``, and protect each row by a disjunction over the vertices of its adversary's dual polyhedron.

    For prices it writes the linear certificate instead. It refuses a curved follower, and raises ``VertexLimitError``
    where the vertices are too many.

    Example::

        TransformationFactory("nrb.extended").apply_to(model, vertex_limit=10_000)
        TransformationFactory("gdp.bigm").apply_to(model)
        SolverFactory("highs").solve(model)
    """

    formulation = Disjunctive


@TransformationFactory.register("nrb.adversary_kkt", doc="Near-optimal robustness by the adversaries' KKT conditions.")
class AdversaryConditions(_Reformulation):
    """Apply ``nrb.kkt``, and protect each row by the KKT conditions of its adversary, over a copy of the follower's
    variables. It lists no vertices, except to derive bounds.

    Example::

        TransformationFactory("nrb.adversary_kkt").apply_to(model, derive_bounds=False)
        TransformationFactory("nrb.indicator").apply_to(model)
        SolverFactory("scip_direct").solve(model)
    """

    formulation = AdversaryKKT


@TransformationFactory.register("nrb.indicator", doc="Disjunctions as SOS1 constraints, which need no bounds.")
class Indicator(Transformation):
    """Encode any ``pyomo.gdp`` disjunctions as SOS1 constraints, which need no bounds. HiGHS does not take them.

    Keyword Args:
        targets: Disjunctions, or blocks that hold them. By default all.

    Raises:
        OptionError: For a target that is neither.
        UnsupportedModelError: For an objective or an SOS set inside a disjunct. The model is then as it was.

    Example::

        TransformationFactory("nrb.kkt").apply_to(model, derive_bounds=False)
        TransformationFactory("nrb.indicator").apply_to(model)
        SolverFactory("scip_direct").solve(model)
    """

    CONFIG = ConfigDict()
    CONFIG.declare("targets", ConfigValue(description="Disjunctions, or blocks that hold them. Default: all."))

    def _apply_to(self, model: Any, **options: Any) -> None:
        config = configure(self.CONFIG, {**options.pop("options", {}), **options})
        targets = _targets(model, config.targets)

        def change(undo: ExitStack) -> None:
            remember_logic(model.model() or model, undo)
            encode(targets)

        all_or_nothing(change)
