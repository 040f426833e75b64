"""Passes over one tall table, shared by all the threads.

Every thread makes the same fit, and they divide only its passes. Each part's sums go on a board.
All the threads then add those up in one order, and so stay in step to the last bit. A thread waits
only for parts that another is at work on, so any number of threads will do.
"""

from ..jit.compiler import routine
from ..jit.launch import count_of, take
from ..jit.tracing import Pointer
from ..linalg import add, clear
from . import job as at
from .job import doubles, integers

PASSES = 48
"""More than any fit makes: one to prepare, two landings, and the objective's."""


def board_size(parts: int, width: int) -> int:
    return PASSES * (16 + parts * (width + 3) * width)


@routine
def _board(job: Pointer, number: int, width: int) -> int:
    """The address of a pass's counts of parts taken and done, which its parts' sums follow."""
    return int(job[at.BOARD] + 8 * number * (16 + job[at.PARTS] * (width + 3) * width))


@routine
def rows_of(job: Pointer, part: int) -> tuple[int, int]:
    n, parts = job[at.ROWS], job[at.PARTS]
    return (0, n) if parts == 0 else (n * part // parts, n * (part + 1) // parts)


@routine
def next_part(job: Pointer, done: int, sums: tuple[Pointer, Pointer, int], passes: Pointer) -> int:
    """Post the `sums` of the part that is `done`, if not -1, and take another part.

    The sums are three short vectors, a matrix, and their width. They are cleared for the next part.
    After the last, this returns -1 and leaves the totals in them.
    """
    (vectors, matrix, width), parts, part = sums, job[at.PARTS], 0
    if parts == 0 and done >= 0:
        return -1
    if parts:
        address, size = _board(job, int(passes[0]), width), (width + 3) * width
        counts, board = integers(address), doubles(address) + 16
        if done >= 0:
            add(vectors, vectors, 0.0, 3 * width, board + done * size)
            add(matrix, matrix, 0.0, width * width, board + (done * size + 3 * width))
            take(counts + 8, 1)
        part = take(counts, 1)
    clear(vectors, 3 * width)
    clear(matrix, width * (width - 8))
    if parts == 0 or part < parts:
        return int(part)
    while count_of(counts + 8) < parts:
        pass
    for part in range(parts):
        add(vectors, board + part * size, 1.0, 3 * width, vectors)
        add(matrix, board + (part * size + 3 * width), 1.0, width * (width - 8), matrix)
    passes[0] += 1
    return -1
