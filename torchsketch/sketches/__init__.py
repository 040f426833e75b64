"""Oblivious sketches: random linear maps that are fixed by a seed."""

from .base import Sketch
from .cauchy import CauchySketch
from .dense import GaussianSketch, StableSketch
from .hadamard import FJLT, SRHT, hadamard
from .orlicz import OrliczEmbedding
from .sparse import SparseSketch

__all__ = [
    "FJLT",
    "SRHT",
    "CauchySketch",
    "GaussianSketch",
    "OrliczEmbedding",
    "Sketch",
    "SparseSketch",
    "StableSketch",
    "hadamard",
]
