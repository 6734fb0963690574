"""The working copy on several ranks: python copy_program.py DATA FOLDER."""

import resource
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from mpi4py import MPI

import pmwf_mpi
from pmwf_mpi.api.inputs import reopen
from pmwf_mpi.common.errors import InputError, StorageError
from pmwf_mpi.export.volume import volumes
from pmwf_mpi.parallel.comm import Comm, connect
from pmwf_mpi.readers import open_input

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from projectors import ABINIT_FOLDER, UPF_FOLDER

world = MPI.COMM_WORLD
GRIDS = [(k, world.size // k) for k in range(1, world.size + 1) if world.size % k == 0]


def triplet(n_kpoints):
    """Two Gaussians with the same spin, on a grid. The other channel is empty."""
    atoms = Atoms("H2", [[2, 2, 1], [2, 2, 3]], cell=[4, 4, 4.5], pbc=True)
    points_xyzv = np.moveaxis(np.indices((12, 12, 12)), 0, -1) / 12 @ atoms.cell.array
    kpoints_kc = np.outer(np.arange(n_kpoints) / n_kpoints, [0, 0, 1])

    def read(spin, k, bands):
        values_bxyz = 0
        for cell in (-1, 0, 1):
            centres_bv = atoms.positions[bands] + cell * atoms.cell[2]
            offsets_bxyzv = points_xyzv - centres_bv[:, None, None, None]
            gaussians_bxyz = (2 / np.pi) ** 0.75 * np.exp(-(offsets_bxyzv**2).sum(axis=-1))
            values_bxyz += np.exp(2j * np.pi * cell * kpoints_kc[k, 2]) * gaussians_bxyz
        if n_kpoints == 1:
            return values_bxyz.real
        return values_bxyz

    f_skb = np.zeros((2, n_kpoints, 2))
    f_skb[0] = 1
    return pmwf_mpi.grid_orbitals(
        atoms,
        read,
        eigenvalues=-f_skb,
        occupations=f_skb,
        valence=[1, 1],
        kpoints=kpoints_kc,
    )


def same_on_every_grid(source, **options):
    """The expected values are those of one process, which shares nothing."""
    options |= {"accuracy": 1e-3}
    serial = None
    if world.rank == 0:
        serial = pmwf_mpi.localize(source, comm=MPI.COMM_SELF, **options)
    serial = world.bcast(serial)
    for grid in GRIDS:
        try:
            result = pmwf_mpi.localize(source, grid=grid, **options)
        except InputError as error:
            assert "--grid" in str(error) and grid[0] > len(serial.mesh)
            continue
        case = (source, options, grid)
        assert result.provenance.identity == serial.provenance.identity, case
        assert result.warnings == serial.warnings, case
        assert result.charges == pytest.approx(serial.charges, abs=1e-5, nan_ok=True), case
        for ours, theirs in zip(result.channels, serial.channels, strict=True):
            assert ours.value == pytest.approx(theirs.value, rel=1e-4), case
            assert ours.spreads.sum() == pytest.approx(theirs.spreads.sum(), rel=1e-3), case
    return serial


def same_volumes(result, folder):
    """One orbital, so that most ranks get none."""
    found = []
    for comm in (Comm(), connect()):
        with reopen(result, None, comm, folder) as orbitals:
            (own,) = volumes(orbitals, result.channels[-1], np.array([0]), comm)
        found.append(own)
    assert len(found[1]) == (world.rank == 0)
    for n, volume in found[1].items():
        assert volume.values == pytest.approx(found[0][n].values, abs=1e-10)


def a_read_error_reaches_all(source):
    orbitals = open_input(source)
    origin = orbitals.origin

    def read(*request):
        if world.rank == 1:
            raise InputError("unreadable on one rank")
        return origin.read(*request)

    for grid in GRIDS:
        with pytest.raises(InputError, match="unreadable on one rank"):
            pmwf_mpi.localize(replace(orbitals, origin=replace(origin, read=read)), grid=grid)


def a_full_disk_reaches_all(source, folder):
    """The kernel lets the files of one rank grow no further."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if world.rank == 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    for grid in GRIDS:
        with pytest.raises(StorageError, match=f"cannot write {folder}"):
            pmwf_mpi.localize(source, grid=grid, scratch=folder)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(folder.iterdir())


def main(data, folder):
    silicon = data / "qe/si_us.save"
    chain = data / "abinit/h_afm_pawo_WFK"
    same_volumes(same_on_every_grid(silicon, datasets=UPF_FOLDER, bands="1:4"), folder)
    same_volumes(same_on_every_grid(chain, datasets="none", spin=1, objective="boys"), folder)
    same_on_every_grid(chain, datasets=ABINIT_FOLDER / "Pseudodojo_paw_pw_standard", atoms="0,1")
    same_on_every_grid(triplet(1), objective="pm-resta")
    same_on_every_grid(triplet(2))
    a_read_error_reaches_all(silicon)
    a_full_disk_reaches_all(silicon, folder)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
