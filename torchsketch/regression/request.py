"""All the checks that come before any work, on which the ranks of a group must agree."""

import functools
from typing import Any

from torch import Tensor

from .. import _inputs
from .._inputs import Array
from .._shards import LOCAL, Shards, agree
from .._transforms import transforming
from ..sketches import Sketch
from ..sketches.base import require_enough_rows
from . import sharded
from .options import Options
from .reading import Data, read


def admit(
    A: Array, b: Array, weights: Array, given: Options, group: Any
) -> tuple[Data, tuple[int, ...], Options, Shards]:
    """The checked arrays, their batch shape, the checked options, and who holds which rows."""

    def prepare() -> tuple[Data, tuple[int, ...], Options]:
        options = given.checked()
        data = read(A, b, weights, options.loss, least=int(group is None))
        columns, sketch, ridge = data.A.shape[-1] + options.intercept, options.sketch, options.ridge
        if columns == 0:
            raise ValueError(f"A must have at least one column, got shape {tuple(data.A.shape)}")
        ridged = isinstance(ridge, Tensor) or ridge > 0
        if isinstance(sketch, Sketch):
            sketch.require_rows(columns, ridged)
        elif sketch and not ridged and (group is not None or data.A.shape[-2] > sketch.m):
            require_enough_rows(sketch.m, columns)
        return (
            data,
            _inputs.broadcast(**data.batch_shapes, ridge=getattr(ridge, "shape", ())),
            options,
        )

    if group is None:
        return *prepare(), LOCAL
    prepared = functools.cache(prepare)

    def announce() -> tuple[int, dict[str, Any]]:
        data, _, options = prepared()
        if options.conic and options.sketch is None:
            raise ValueError("solver='cvxpylayers' and constraints need a sketch to use a group")
        if transforming():
            raise ValueError("a fit over a group cannot run under torch.func transforms")
        if options.check_finite:
            data.require_finite()
        names = "ridge", "intercept", "tol", "max_iter", "group_gradient"
        shared = {name: getattr(options, name) for name in names} | {"solver": options.conic}
        return data.A.shape[-2], sharded.shared_settings(
            data, options.loss, options.sketch, **shared
        )

    shards = agree(group, announce)
    data, batch, options = prepared()
    if shards.rows(data.A.shape[-2]) == 0:
        raise ValueError("A must have at least one row on some rank")
    data = sharded.summing(data, shards) if options.group_gradient == "sum" else data
    return data, batch, options, shards
