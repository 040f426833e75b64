"""New sketches import `Matrix` from here."""

from ..backends.apply import Matrix as Matrix
