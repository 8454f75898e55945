"""The terms that the package adds to the paper's objective."""
