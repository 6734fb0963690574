"""Lattices, k-meshes, quadratures and symmetry."""
