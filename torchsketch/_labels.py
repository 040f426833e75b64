"""Data frames' labels: rows always go by position, and columns by name where the names allow it."""

import numbers
from typing import Any

from ._errors import LabelWarning, warn
from ._inputs import Array

Names = tuple[str | int, ...]


def _plain(labels: Any) -> Names:
    """As text and integers, which any loader of saved state can read."""
    return tuple(int(v) if isinstance(v, numbers.Integral) else str(v) for v in labels)


def column_names(table: Array) -> Names | None:
    """Those of a pandas, Polars or Arrow table."""
    if getattr(table, "ndim", 2) != 2:
        return None
    labels = getattr(table, "columns", None)
    if labels is None:
        return None
    return _plain(table.column_names if hasattr(type(table), "column_names") else labels)


def _same_labels(one: Any, other: Any) -> bool:
    if one.is_unique and other.is_unique:
        return bool(one.isin(other).all())
    counts = (index.value_counts(dropna=False).to_dict() for index in (one, other))
    return bool(next(counts) == next(counts))


def check_row_order(**values: Array) -> None:
    """Warn of pandas inputs with one index in two orders. Unrelated indexes imply no pairing."""
    indexed = [(name, value.index) for name, value in values.items() if hasattr(value, "iloc")]
    for i, (first, index) in enumerate(indexed):
        for name, other in indexed[i + 1 :]:
            alike = len(index) == len(other) and index.nlevels == other.nlevels
            if alike and not index.equals(other) and _same_labels(index, other):
                return warn(
                    f"{first} and {name} have the same index in different orders, and their rows "
                    f"are paired by position; pass {name}.reindex({first}.index) to pair them by "
                    f"label, or {name}.to_numpy() to confirm the position",
                    LabelWarning,
                )


def places(name: str, given: Names | None, known: Names | None) -> list[int] | None:
    """Where each `known` column is among the `given`. None means to take them as they come."""
    if given is None or known is None or given == known:
        return None
    if len(set(known)) == len(known) and all(given.count(label) == 1 for label in known):
        return [given.index(label) for label in known]
    if len(given) == len(known):  # Any other count is an error of shape.
        warn(
            f"{name} has columns {list(given)}, not {list(known)}, so they are taken by position; "
            f"rename them to match, or pass {name}.to_numpy() to confirm the position",
            LabelWarning,
        )
    return None


def by_name(name: str, table: Array, known: Names | None) -> Array:
    """`table` with the `known` columns in their order, if it has them. A series is one row."""
    if known is None:
        return table
    row = hasattr(table, "iloc") and table.ndim == 1
    order = places(name, _plain(table.index) if row else column_names(table), known)
    if order is None:
        return table
    if hasattr(table, "iloc"):
        return table.iloc[order] if row else table.iloc[:, order]
    return table.select(list(known))
