"""New sketches import `Matrix` from here."""

from ..backends import Matrix as Matrix
