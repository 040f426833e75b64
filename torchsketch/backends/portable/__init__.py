"""Hot loops in plain PyTorch."""
