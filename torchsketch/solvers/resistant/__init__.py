"""The search behind an MM fit. It runs on constants, and `search.find` holds its steps."""
