"""Every way to solve a model, so that one set of problems runs through them all."""

import io
import re

import pyomo.environ as pyo
import pytest

METHODS = {
    "auto": {},
    "branch": {"method": "branch"},
    "extended": {"method": "extended"},
    "extended-highs": {"method": "extended", "solver": "highs"},
    "lazy-hull": {"method": "lazy", "encoding": "hull"},
    "bilinear": {"method": "bilinear"},
    "adversary_kkt": {"method": "adversary_kkt"},
}
PIPELINES = {
    "extended+bigm": ("nrb.extended", "gdp.bigm", "highs"),
    "extended+hull": ("nrb.extended", "gdp.hull", "highs"),
    "extended+indicator": ("nrb.extended", "nrb.indicator", "scip_direct"),
    "kkt+disjunctive+bigm": ("nrb.kkt", "nrb.disjunctive_extended", "gdp.bigm", "highs"),
    "bilinear+bigm": ("nrb.dual_bilinear", "gdp.bigm", "scip_direct"),
    "adversary+bigm": ("nrb.adversary_kkt", "gdp.bigm", "highs"),
}
ROUTES = [*METHODS, *PIPELINES]


def transform(model, *names, **options):
    """Apply the transformations in turn; `options` go to the first."""
    for name in names:
        pyo.TransformationFactory(name).apply_to(model, **options)
        options = {}
    return model


def solve(model, **options):
    return pyo.SolverFactory("nrb").solve(model, **options).extra_info


def optimum(model, route):
    """Solve by a route, leaving the solution in the model. None if it is infeasible."""
    if route in METHODS:
        info = solve(model, **METHODS[route])
        assert info.status in ("optimal", "infeasible"), info.message
        return info.objective
    *names, solver = PIPELINES[route]
    results = pyo.SolverFactory(solver).solve(transform(model, *names), load_solutions=False)
    if results.solver.termination_condition == pyo.TerminationCondition.infeasible:
        return None
    pyo.assert_optimal_termination(results)
    model.solutions.load_from(results)
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def close(objective, tolerance):
    """Matches a known objective, or None for an infeasible problem."""
    return None if objective is None else pytest.approx(objective, rel=tolerance, abs=tolerance)


def printed(model):
    """The model's whole structure and values, to show that nothing changed."""
    stream = io.StringIO()
    model.pprint(ostream=stream)
    return re.sub(r" at 0x\w+", "", stream.getvalue())
