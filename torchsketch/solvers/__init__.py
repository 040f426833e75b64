"""Solvers for a batch of small weighted problems, and the derivatives of their solutions."""
