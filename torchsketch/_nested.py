"""Nested tensors of tasks with unequal row counts, as padding with weights of zero."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from . import _inputs
from ._inputs import Array


def is_nested(value: Array) -> bool:
    return isinstance(value, Tensor) and value.is_nested


def tasks(name: str, value: Tensor) -> list[Tensor]:
    """The members, which may differ in their first axis alone."""
    parts = list(value.unbind())
    if not parts or parts[0].ndim == 0 or len({part.shape[1:] for part in parts}) > 1:
        shapes = [tuple(part.shape) for part in parts[:8]]
        raise ValueError(
            f"the tasks of a nested {name} may differ only in their rows, got {shapes}"
        )
    return parts


def unnest(**values: Array) -> tuple[list[Array], Tensor | None]:
    """The values with any nested ones padded, and then which of (tasks, rows) are not padding."""
    parts = {name: tasks(name, value) for name, value in values.items() if is_nested(value)}
    if not parts:
        return list(values.values()), None
    (first, rows), *others = ((name, [len(t) for t in task]) for name, task in parts.items())
    for name, theirs in others:
        if len(theirs) != len(rows):
            raise ValueError(f"{first} has {len(rows)} tasks, but {name} has {len(theirs)}")
        for i in (i for i in range(len(rows)) if theirs[i] != rows[i]):
            raise ValueError(f"task {i} has {rows[i]} rows in {first}, but {theirs[i]} in {name}")
    padded = values | {name: pad_sequence(task, batch_first=True) for name, task in parts.items()}
    device = padded[first].device
    real = torch.arange(max(rows), device=device) < torch.tensor(rows, device=device)[:, None]
    return list(padded.values()), real


def weigh(weights: Array, real: Tensor) -> Tensor:
    """The weights, with zeros for the padding."""
    if weights is None:
        return real
    weights = _inputs.as_tensor("weights", weights).to(real.device)
    _inputs.broadcast(weights=weights.shape, **{"the padded tasks": real.shape})
    return torch.where(real, weights, weights.new_zeros(()))


def nest(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """Tasks with the row counts and layout of `like`. If jagged, the two can be combined."""
    if like.layout == torch.jagged and like.lengths() is None:  # type: ignore[attr-defined]
        offsets = like.offsets()  # type: ignore[attr-defined]
        return torch.nested.nested_tensor_from_jagged(torch.cat(list(parts)), offsets)
    return torch.nested.as_nested_tensor(list(parts), layout=like.layout)
