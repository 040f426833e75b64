"""Exact fits that read a tall table a few times instead of factoring it."""
