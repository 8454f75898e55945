"""Minimising an objective, in plain PyTorch."""
