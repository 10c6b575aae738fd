"""What speed.py runs: the problems of each suite, their samples and their caps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HARD = ("bmilplib_110_3", 10.0)
"""A problem that the default should prove. It gets a longer run of its own."""


@dataclass(frozen=True)
class Problem:
    name: str
    source: tuple[Any, ...]
    """How `contenders.build` makes it."""


@dataclass(frozen=True)
class Case:
    group: str
    problem: Problem
    delta: float | None
    caps: dict[str, float]
    """The methods and their caps in seconds. The first is ours."""
    screened: bool = False
    """Whether it is left out if the robust optimum is the optimistic one."""
    deltas: tuple[float, ...] = ()
    """For a sweep."""


Suite = tuple[str, list[Case]]
"""A description of the sample, and its cases."""


def _mips(library: Path) -> list[Problem]:
    paths = sorted(library.resolve().rglob("miblp_20_*.mps"), key=lambda path: path.name)
    return [Problem(f"{p.stem}{moved:+d}", ("file", str(p), moved)) for p in paths for moved in (6, -6, 14, -14)]


def _xu(library: Path, sizes: tuple[int, ...], count: int) -> list[Problem]:
    paths = {path.stem: path for path in library.resolve().rglob("bmilplib_*.mps")}
    names = (f"bmilplib_{size}_{number}" for size in sizes for number in range(1, count + 1))
    return [Problem(name, ("file", str(paths[name]), 0)) for name in names if name in paths]


def _list(sizes: tuple[int, ...]) -> str:
    return ", ".join(map(str, sizes))


def mips(library: Path, quick: bool) -> Suite:
    # Odd steps visit all four ways of moving rows.
    step, sparser, cap = (11, 17, 5.0) if quick else (1, 67, 60.0)
    cases = [(problem, delta) for delta in (0.1, 10.0) for problem in _mips(library)[::step]]
    paper = {"lazy": cap, "extended": cap}
    return (
        f"MIPS and ALTMIPS by name, {f'one in {step}' if quick else 'all'}. The paper's methods run on one in "
        f"{sparser} of these cases, from the middle of the first {sparser}.",
        [
            Case(f"delta {delta:g}", problem, delta, {"default": 20, "kkt": 20} | (paper if sampled else {}))
            for i, (problem, delta) in enumerate(cases)
            for sampled in [i % sparser == sparser // 2]
        ],
    )


def xu(library: Path, quick: bool) -> Suite:
    sizes, count, cap = ((60,), 3, 3.0) if quick else ((60, 110, 160, 260), 5, 10.0)
    cases = [
        Case(f"delta {delta:g}", problem, delta, {"default": cap, "plain": cap}, screened=True)
        for delta in (1.0, 10.0, 30.0)
        for problem in _xu(library, sizes, count)
    ]
    hard = [problem for problem in _xu(library, (110,), 3) if problem.name == HARD[0]]
    return (
        f"Xu and Wang's instances 1 to {count}, as far as present, of sizes {_list(sizes)}, where robustness binds.",
        cases + [Case("proof", problem, HARD[1], {"default": 10 if quick else 60}) for problem in hard],
    )


def optimistic(library: Path, quick: bool) -> Suite:
    step, sizes, count, cap = (21, (60, 110), 1, 3.0) if quick else (1, (60, 110, 160, 260), 3, 4.0)
    caps, pao = {"default": cap, "kkt": cap}, {"pao": cap}
    families = (("MIPS", _mips(library)[::step], 3 if quick else 7), ("Xu-Wang", _xu(library, sizes, count), 2))
    return (
        f"MIPS and ALTMIPS, {f'one in {step}' if quick else 'all'}, and Xu and Wang's first {count} of sizes "
        f"{_list(sizes)}, with no delta. PAO runs on one in {families[0][2]} of the former and one in 2 of the latter.",
        [
            Case(group, problem, None, caps | ({} if i % every else pao))
            for group, problems, every in families
            for i, problem in enumerate(problems)
        ],
    )


def sweep(library: Path, quick: bool) -> Suite:
    step, sizes, cap = (21, (60,), 5.0) if quick else (5, (60, 110), 15.0)
    families = (("MIPS", _mips(library)[::step], 10.0), ("Xu-Wang", _xu(library, sizes, 3), 1.0))
    return (
        f"20 evenly spaced deltas up to 10 on one in {step} of MIPS and ALTMIPS, and up to 1 on Xu and Wang's first 3 "
        f"of sizes {_list(sizes)}, where robustness binds at the largest. A cap holds for all 20.",
        [
            Case(group, problem, top, {"sweep": cap, "separate": cap}, True, tuple(top * i / 20 for i in range(1, 21)))
            for group, problems, top in families
            for problem in problems
        ],
    )


def network(library: Path, quick: bool) -> Suite:
    seeds, cap = (1, 2.0) if quick else (3, 5.0)
    caps = dict.fromkeys(("default", "plain", "kkt"), cap)
    shapes = {"128 arcs, 8 links": (36, 8, 3), "964 arcs, 4 links": (256, 4, 2), "990 arcs, 30 links": (256, 30, 6)}
    return (
        f"The first {seeds} seeds of families.network at delta 2, in three shapes, of which the last is its default.",
        [
            Case(title, Problem(f"network_{shape[0]}_{shape[1]}_{seed}", ("network", seed, *shape)), 2.0, caps)
            for title, shape in shapes.items()
            for seed in range(seeds)
        ],
    )


def heldout(library: Path, quick: bool) -> Suite:
    sizes, seeds, cap = ((60,), 8, 1.5) if quick else ((60, 110), 8, 5.0)
    caps = dict.fromkeys(("default", "plain", "kkt"), cap)
    return (
        f"{seeds} seeds of families.xu_wang from 100, of sizes {_list(sizes)}, where robustness binds.",
        [
            Case(f"delta {delta:g}", Problem(f"xu_wang_{size}_{seed}", ("xu_wang", size, seed)), delta, caps, True)
            for delta in (1.0, 10.0)
            for size in sizes
            for seed in range(100, 100 + seeds)
        ],
    )


SUITES: dict[str, Callable[[Path, bool], Suite]] = {
    suite.__name__: suite for suite in (mips, xu, optimistic, sweep, network, heldout)
}
