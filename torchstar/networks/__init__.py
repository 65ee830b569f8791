"""The neural networks that predict a surface, and their checkpoints."""
