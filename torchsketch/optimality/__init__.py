"""The optimality conditions, and what reads them: the checker, the last step, the derivative."""
