"""Build the bilevel problem that an interdiction file stands for, laid out as MibS does."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import sparse

from pyomo_nrb._files.matrix import MatrixFile
from pyomo_nrb._files.names import Namer


def with_interdiction(follower: MatrixFile, costs: list[float], budget: float) -> MatrixFile:
    """The model file holds the follower alone, with finite upper bounds u. The leader opposes its objective.

    Columns: a binary x per variable, then the file's y. Rows: `costs @ x <= budget`, then the file's, then
    `u x + y <= u` per variable. The positions in the auxiliary file count these.
    """
    width, (lower, upper) = len(follower.columns), follower.column_bounds
    column_name, row_name = Namer(follower.columns), Namer([*follower.rows, *follower.free_rows])
    blocks = [
        [sparse.csr_array([costs]), None],
        [None, follower.matrix],
        [sparse.diags(upper), sparse.identity(width)],
    ]
    matrix = sparse.csr_array(sparse.bmat(blocks))
    matrix.eliminate_zeros()
    sign = 1 if follower.maximise else -1
    return dataclasses.replace(
        follower,
        columns=[column_name(f"interdict_{name}") for name in follower.columns] + follower.columns,
        rows=[row_name("budget"), *follower.rows, *(row_name(f"link_{name}") for name in follower.columns)],
        matrix=matrix,
        column_bounds=(np.append(np.zeros(width), lower), np.append(np.ones(width), upper)),
        row_bounds=(
            np.concatenate([[-np.inf], follower.row_bounds[0], np.full(width, -np.inf)]),
            np.concatenate([[budget], follower.row_bounds[1], upper]),
        ),
        integer=np.append(np.ones(width, dtype=bool), follower.integer),
        cost=np.append(np.zeros(width), sign * follower.cost),
        offset=sign * follower.offset + 0.0,
        maximise=False,
        free_rows={name: before + 1 for name, before in follower.free_rows.items()},
    )
