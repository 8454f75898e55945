"""What is learnt before the fit, and the plan that records it."""
