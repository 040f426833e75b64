"""`solvers/sided.py` as kernels, one member a thread.

They work in unit columns, by the normal equations. A member whose face is dependent or ill
conditioned there is handed back near its optimum, for the pipeline's sturdier last step.
"""
