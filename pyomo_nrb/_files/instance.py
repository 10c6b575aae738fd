"""`read_instance`: a Pyomo model from an MPS or LP file and its auxiliary file."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import ConcreteModel, Constraint, Integers, Objective, Var, maximize, minimize, quicksum

from pyomo_nrb._files.auxiliary import Auxiliary, read_auxiliary
from pyomo_nrb._files.locating import locate
from pyomo_nrb._files.lp import read_lp
from pyomo_nrb._files.matrix import MatrixFile
from pyomo_nrb._files.mps import read_mps
from pyomo_nrb._files.text import AUXILIARY_LIMIT, MODEL_LIMIT, FilePath, Text, suffix_of, without_gzip
from pyomo_nrb._modeling.block import NearOptimalRobustLowerLevel


def read_instance(
    path: FilePath, aux: FilePath | None = None, delta: Any = None, relax_integrality: bool = False
) -> Any:
    """Read a bilevel instance in the format of BilevelLib and MibS.

    Args:
        path: An MPS or LP file with both levels' variables and rows, and the leader's objective. Or else the
            auxiliary file, which marks the follower's part.
        aux: The other of the two. Default: the one that the auxiliary file names, or the one beside `path`.
        delta: The follower's tolerance. None is the optimistic problem.
        relax_integrality: Make every variable of both levels continuous, keeping its bounds.

    Returns:
        A model with `x`, `rows` and `objective`, and a `follower` with `y`, `rows` and `objective`.
        Variables and rows are indexed by their names in the file.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> list(m.rows), list(m.follower.y)
        (['capacity', 'budget'], ['y'])
    """
    return build_model(*read_files(path, aux), delta, relax_integrality)


def read_files(path: FilePath, aux: FilePath | None) -> tuple[MatrixFile, Auxiliary]:
    return parse(*read_texts(path, aux))


def read_texts(path: FilePath, aux: FilePath | None) -> tuple[Text, Text]:
    path, aux = locate(path, aux)
    return Text(path, MODEL_LIMIT), Text(aux, AUXILIARY_LIMIT)


def parse(model: Text, auxiliary: Text) -> tuple[MatrixFile, Auxiliary]:
    """Needs no file system."""
    return read_auxiliary(auxiliary, (read_mps if suffix_of(model.path) == ".mps" else read_lp)(model))


def build_model(file: MatrixFile, auxiliary: Auxiliary, delta: Any, relax_integrality: bool) -> Any:
    model = ConcreteModel(name=without_gzip(file.path).stem)
    model._nrb_from_file = True
    own_columns, own_rows = set(auxiliary.columns), set(auxiliary.rows)
    model.x = Var([name for j, name in enumerate(file.columns) if j not in own_columns])
    model.follower = follower = NearOptimalRobustLowerLevel(delta=delta)
    follower.y = Var([name for j, name in enumerate(file.columns) if j in own_columns])
    variables = [(follower.y if j in own_columns else model.x)[name] for j, name in enumerate(file.columns)]
    for variable, lower, upper, integer in zip(variables, *file.column_bounds, file.integer, strict=True):
        variable.bounds = (_finite(lower), _finite(upper))
        if integer and not relax_integrality:
            variable.domain = Integers

    model.rows = Constraint([name for i, name in enumerate(file.rows) if i not in own_rows])
    follower.rows = Constraint([name for i, name in enumerate(file.rows) if i in own_rows])
    data, indices, starts = (
        file.matrix.data.tolist(),
        file.matrix.indices.tolist(),
        file.matrix.indptr.tolist(),
    )
    for i, (name, lower, upper) in enumerate(zip(file.rows, *file.row_bounds, strict=True)):
        terms = [data[k] * variables[indices[k]] for k in range(starts[i], starts[i + 1])]
        if (math.isinf(lower) and math.isinf(upper)) or (not terms and lower <= 0 <= upper):
            continue  # restricts nothing
        body = quicksum(terms) if terms else 0 * variables[0]
        relation = body == float(upper) if lower == upper else (_finite(lower), body, _finite(upper))
        (follower if i in own_rows else model).rows[name] = relation

    def objective(costs: list[float], terms: list[Any], constant: float, maximise: bool) -> Any:
        total = quicksum(cost * term for cost, term in zip(costs, terms, strict=True) if cost)
        return Objective(expr=total + constant, sense=maximize if maximise else minimize)

    model.objective = objective(file.cost.tolist(), variables, file.offset, file.maximise)
    follower.objective = objective(auxiliary.cost, [variables[j] for j in auxiliary.columns], 0, auxiliary.maximise)
    return model


def name_in_file(component: Any, model: Any) -> str:
    """The name that a variable or constraint had in the model's file; Pyomo's, if it came from none."""
    if getattr(model, "_nrb_from_file", False) and isinstance(component.index(), str):
        parent, block = component.parent_component(), component.parent_block()
        if parent.local_name in ("x", "y", "rows") and (block is model or block is model.component("follower")):
            return str(component.index())
    return str(component.name)


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def variables_of(model: Any) -> dict[str, Any]:
    """Those of a model from `build_model`, by their names in the file, the leader's first."""
    return dict([*model.x.items(), *model.follower.y.items()])
