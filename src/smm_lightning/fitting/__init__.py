"""The estimators in plain PyTorch. Nothing here imports Lightning."""
