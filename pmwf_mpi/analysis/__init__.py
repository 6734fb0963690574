"""What the localized orbitals say: centres, bonds, Hamiltonians and dipoles."""
