"""The package's tolerances. Those from `LP` to `NOISE` apply to the scaled problem, whose values are near 1."""

VERIFY = 1e-6
"""The violation that `verify` accepts, relative to the constraint's size."""

LP = 1e-9
"""Primal and dual feasibility in HiGHS; a smaller multiplier counts as zero."""

FEASIBLE = 1e-8
"""A smaller slack or violation counts as zero."""

FACET = 1e-7
"""How far beyond a facet region branching resumes. It must exceed `LP`, or a basis would recur."""

GAP = 1e-9
"""A node is pruned when it cannot improve on the incumbent by this much, relatively."""

NOISE = 1e-12
"""A computed coefficient below this, relative to its neighbours, is rounding error."""

MARGIN = 1e-4
"""The default of `margin`: by how much a strict inequality must hold."""

GENERAL = 1e-7
"""Feasibility in a MILP, and the gap of a global solve, for followers that are not linear: well inside `VERIFY`."""

LOOSE = 1e5
"""A larger bound, scaled, is never multiplied by anything: it may only stand for infinity."""

CURVED = 1e-7
"""As `GAP`, where a relaxation closes only in the limit; and the error left in a product there."""

INFINITE = 1e20
"""A bound of this size, in the user's units, is none."""
