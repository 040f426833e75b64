"""Reductions: each turns a `Problem` into a smaller or simpler one, and lifts its `Solution`."""
