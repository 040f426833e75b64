"""Whole fits in one kernel a pass: load, solve, check and round; and then the derivative.

They take the usual member: a well-conditioned table with one optimum. Any other is declined, and
goes through the pipeline.
"""
