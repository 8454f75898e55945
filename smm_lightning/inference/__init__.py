"""Standard errors, tests and effects for a fitted module."""
