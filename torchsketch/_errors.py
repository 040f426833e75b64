"""Warnings, and the limits that turn an exhausted memory into a clear error."""

MAX_SKETCH_ROWS = 2**26
MAX_ENTRIES = 2**31
"""The most entries in an array whose size comes from an argument rather than from the data."""
MAX_CVXPY_ENTRIES = 2**18
MAX_CVXPY_ROWS = 2**14
MAX_STREAM_ROWS = 2**36


class ConvergenceWarning(UserWarning):
    """A fit stopped before it could prove that it was within `tol` of the optimum."""


class RankWarning(UserWarning):
    """A sketch or sample lost a direction that the data has."""


def check_limit(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,}, over the limit of {limit:,}; {remedy}")
