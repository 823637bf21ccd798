"""Where the manual says that `Check` is."""

from ..validation.checking import Check

__all__ = ["Check"]
