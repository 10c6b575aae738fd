"""How many seeds the slowest randomised tests take."""

import os


def seeds(count):
    """The first half, or all of them if PYOMO_NRB_THOROUGH is set."""
    return range(count if os.environ.get("PYOMO_NRB_THOROUGH") else (count + 1) // 2)
