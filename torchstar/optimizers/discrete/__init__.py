"""Annealing and local search on discrete feasible sets."""
