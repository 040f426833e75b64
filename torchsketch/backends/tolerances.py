"""Numbers that the portable solvers within sides share with their kernels."""

FAR = 1e40
"""Stands for infinity, in units of the start's residuals and duals."""
SOFT = 1e-4
"""An equality's compliance over the rest of the problem's, and so what a step leaves of its
error. Any less would cost their sum its digits."""
DEPTH = 1e-14
"""How far the barrier falls."""
NEAR_TIP = 1e-6
"""A norm within sides that has fallen to this share of its start is left to the last step."""
