"""Feasible sets and their projections."""
