"""All that uses cvxpy and cvxpylayers, which are imported with it."""
