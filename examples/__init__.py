"""Runnable examples, and the data and set-ups that the notebooks share."""
