"""A sparse IV regression, toward which a network is shrunk where the data say little."""
