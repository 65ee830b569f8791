"""Channels in, utility out."""
