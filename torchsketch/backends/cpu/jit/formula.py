"""Tensor formulas inside kernels: an object's methods are traced on vectors instead of tensors.

The object becomes part of the kernel's type, so each one is compiled and cached by itself.
"""

import contextlib
import functools
import inspect
import zlib
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from numba.core.datamodel import models
from numba.extending import NativeValue, register_model, unbox

from .simd import absolute, exp, log, maximum, minimum, sqrt, where
from .tracing import FORMULAS, FormulaType, Value, Vector

register_model(FormulaType)(models.OpaqueModel)
unbox(FormulaType)(lambda kind, given, c: NativeValue(c.context.get_dummy_value()))


@functools.lru_cache(64)
def formula(source: Any) -> Any:
    """The argument that a traced function receives as `source`, which its repr must identify."""
    name = repr(source)
    for base in type(source).__mro__[:-1]:  # A cached kernel must not outlive an edit to these.
        text = repr(id(base)).encode()
        with contextlib.suppress(OSError, TypeError):
            text = Path(inspect.getfile(base)).read_bytes()
        name += f" {zlib.crc32(text):08x}"
    FORMULAS[name] = source
    return SimpleNamespace(_numba_type_=FormulaType(name))


def _power(x: Vector, exponent: Any) -> Vector:
    if not isinstance(exponent, int):
        return exp(log(x + 1e-300) * exponent)
    return functools.reduce(Value.__mul__, [x if exponent > 0 else 1.0 / x] * abs(exponent))


METHODS = {
    "__neg__": lambda x: x * -1.0,
    "__pow__": _power,
    "abs": absolute,
    "clamp": lambda x, low, high: minimum(maximum(x, low), high),
    "clamp_max": minimum,
    "clamp_min": maximum,
    "dtype": property(lambda x: x.element),
    "exp": exp,
    "log": log,
    "log1p": lambda x: log(1.0 + x) - (1.0 + x - 1.0 - x) / (1.0 + x),
    "sqrt": sqrt,
    "sub": lambda x, other, alpha=1.0: x - other * alpha,
    "where": lambda x, condition, other: where(condition, x, other),
}
"""The tensor methods that a formula may use, beside arithmetic, comparisons and `to`."""
for _name, _method in METHODS.items():
    setattr(Value, _name, _method)
