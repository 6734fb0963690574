"""The smooth subspace of entangled bands, within which the orbitals are localized."""
