"""Where a fit starts: GMM for a parametric model, a sparse IV regression for a network."""
