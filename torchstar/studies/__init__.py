"""Comparisons, figures and sweeps."""
