"""One-pass regression in the turnstile model."""

from .stream import StreamingRegression

__all__ = ["StreamingRegression"]
