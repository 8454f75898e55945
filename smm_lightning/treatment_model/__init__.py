"""The distribution of t given z and x."""
