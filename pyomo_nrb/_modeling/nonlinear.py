"""Give a problem the numbers behind its nonlinear terms: prices, quadratic costs, cones and multipliers."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._modeling.expressions import expanded
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._modeling.squares import long_squares
from pyomo_nrb._modeling.translation import Translator
from pyomo_nrb._modeling.weights import weighted_cost
from pyomo_nrb._problem.arrays import Mask, entry_rows
from pyomo_nrb._problem.expression import Expression
from pyomo_nrb._problem.problem import Follower, Multiplier
from pyomo_nrb._problem.quadratic import as_squares
from pyomo_nrb._problem.terms import Terms


def with_nonlinear_parts(reading: Reading) -> Reading:
    problem = reading.problem
    if not (reading.terms or reading.logic) and all(follower.linear for follower in problem.followers):
        return reading
    columns = {id(variable): j for j, variable in enumerate(reading.variables)}
    rows = {id(constraint): i for i, constraint in enumerate(reading.constraints)}
    translator = Translator(columns, rows)
    terms = _terms(reading, columns, translator) if reading.terms else None
    multipliers = defaultdict(list)
    for j, constraint, variable in reading.used_duals:
        sense, place = float(reading.follower_objectives[j].sense), columns.get(id(variable))
        multipliers[j].append(Multiplier(rows[id(constraint)], sense, place, variable.value if place is None else 0.0))

    positions = {id(component): k for k, (_, component) in enumerate(reading.terms)}
    curved = _curved(reading, terms)
    followers = []
    for j, (follower, objective) in enumerate(zip(problem.followers, reading.follower_objectives, strict=True)):
        k = positions.get(id(objective))
        if not follower.linear:
            follower = dataclasses.replace(follower, multipliers=tuple(multipliers[j]))
        if not follower.linear and terms is not None and k is not None:
            follower = dataclasses.replace(follower, term=int(terms.columns[k]), term_weight=float(objective.sense))
            if not curved[j] and terms.quadratic[k]:
                follower = _with_quadratic_cost(follower, terms, k)
        if curved[j]:
            program = reading.program(j)
            conic = translator.conic(program)
            follower = dataclasses.replace(follower, polyhedral=False, convex=program.conic is not None, conic=conic)
            follower = dataclasses.replace(follower, weighted=weighted_cost(program, columns, problem.width))
        followers.append(follower)
    whole = dataclasses.replace(problem, followers=tuple(followers), terms=terms, has_logic=bool(reading.logic))
    return dataclasses.replace(reading, problem=whole)


def _terms(reading: Reading, columns: dict[int, int], translator: Translator) -> Terms:
    count, width = len(reading.terms), reading.problem.width
    constant, general = np.zeros(count), dict[int, Expression | None]()
    linear: list[tuple[Any, ...]] = []
    products: list[tuple[Any, ...]] = []
    for k, (term, _) in enumerate(reading.terms):
        if k in reading.products:
            products += [(c, k, a, b) for c, a, b in reading.products[k]]
            continue
        squares, rest = long_squares(term, columns, width) if term.polynomial_degree() in (0, 1, 2) else (None, None)
        form = None if squares is None else expanded(rest, quadratic=True)
        if squares is None or form is None or form.nonlinear_expr is not None:
            general[k] = translator.expression(term)
            continue
        constant[k] = form.constant
        for c, a, b in zip(squares.data.tolist(), squares.row.tolist(), squares.col.tolist(), strict=True):
            if max(a, b) < width:
                products.append((c, k, a, b))
            elif a != b:
                linear.append((c, k, min(a, b)))
            else:
                constant[k] += c
        linear += [(c, k, columns[id(v)]) for c, v in zip(form.linear_coefs, form.linear_vars, strict=True) if c]
        pairs = zip(form.quadratic_coefs, form.quadratic_vars, strict=True)
        products += [(c, k, columns[id(a)], columns[id(b)]) for c, (a, b) in pairs if c]
    slopes, *where = np.array(linear, dtype=float).reshape(-1, 3).T
    table = np.array(products, dtype=float).reshape(-1, 4)
    factors = np.sort(table[:, 2:].astype(np.intp), axis=1)
    keys, pair = np.unique(factors[:, 0] * width + factors[:, 1], return_inverse=True)
    weights = sparse.csr_array((table[:, 0], (table[:, 1].astype(np.intp), pair)), (count, len(keys)))
    weights.eliminate_zeros()
    matrix = sparse.csr_array((slopes, tuple(part.astype(np.intp) for part in where)), (count, width))
    return Terms(len(columns) + np.arange(count), constant, matrix, keys // width, keys % width, weights, general)


def _curved(reading: Reading, terms: Terms | None) -> Mask:
    """Per follower: whether a term holds its variables in one of its rows, or in a cost that is not quadratic."""
    followers = reading.problem.followers
    curved = np.zeros(len(followers), dtype=bool)
    if terms is None:
        return curved
    owner, holders = np.full(reading.problem.width, -1), dict[int, int]()
    for j, follower in enumerate(followers):
        if not follower.linear:
            owner[follower.columns] = j
            holders.update((id(reading.constraints[row]), j) for row in follower.rows.tolist())
    costs = {id(objective): j for j, objective in enumerate(reading.follower_objectives) if not followers[j].linear}
    sources = [id(component) for _, component in reading.terms]
    by_term = [holders.get(c, costs.get(c, -1) if k in terms.general else -1) for k, c in enumerate(sources)]
    holder = np.array(by_term)[entry_rows(terms.mentions)]
    curved[holder[(holder >= 0) & (holder == owner[terms.mentions.indices])]] = True
    return curved


def _with_quadratic_cost(follower: Follower, terms: Terms, k: int) -> Follower:
    count, width = len(follower.columns), terms.linear.shape[1]
    places = dict(zip(follower.columns.tolist(), range(count), strict=True))

    def own(columns: Any) -> Any:
        return np.array([places.get(c, -1) for c in columns.tolist()], dtype=np.intp)

    span = slice(*terms.linear.indptr[k : k + 2])
    at, slopes = own(terms.linear.indices[span]), follower.term_weight * terms.linear.data[span]
    cost = follower.cost + np.bincount(at[at >= 0], slopes[at >= 0], count)
    span = slice(*terms.weights.indptr[k : k + 2])
    pairs, weights = terms.weights.indices[span], np.tile(follower.term_weight * terms.weights.data[span], 2)
    other = np.concatenate([terms.second[pairs], terms.first[pairs]])
    at, also = own(np.concatenate([terms.first[pairs], terms.second[pairs]])), own(other)
    priced, squared = (at >= 0) & (also < 0), (at >= 0) & (also >= 0)
    prices = sparse.csr_array((weights[priced], (at[priced], other[priced])), (count, width)) if priced.any() else None
    hessian, convex = None, True
    if squared.any():
        hessian = sparse.csr_array((weights[squared], (at[squared], also[squared])), (count, count))
        convex = bool((as_squares(hessian)[0] > 0).all())
    return dataclasses.replace(follower, cost=cost, prices=prices, hessian=hessian, convex=convex)
