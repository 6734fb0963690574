"""Maximization on the unitary group. Nothing here knows about atoms."""
