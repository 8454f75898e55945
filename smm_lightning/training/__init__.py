"""Improving a start, in plain PyTorch, and choosing the weights to deliver."""
