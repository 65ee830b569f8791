"""The recipe of the shipped model, and its evaluation."""
