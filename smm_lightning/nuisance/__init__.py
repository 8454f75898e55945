"""The auxiliary regressions: of t on z and x, of ψ on x, and those that find wrong rows."""
