"""Atomic weights, and the factored Q̃ blocks built from them."""
