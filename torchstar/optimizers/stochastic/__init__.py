"""Stochastic gradient ascent from several starts, on fresh draws."""
