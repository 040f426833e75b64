"""Pickled streams name `Layout` here."""

from ..backends.levels import Layout as Layout
