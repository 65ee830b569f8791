"""Differentiable objectives behind one interface."""
