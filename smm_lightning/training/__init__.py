"""The two training loops, in plain PyTorch."""
