"""A sparse two-stage regression, toward which a network leans where the data say little."""
