"""Build settings for GPAW that need nothing but a C++ compiler. Name this file in GPAW_CONFIG."""

mpi = False
noblas = True
nolibxc = True
libraries: list[str] = []
