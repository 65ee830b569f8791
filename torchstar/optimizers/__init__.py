"""Optimisers, the certificate and their results."""
