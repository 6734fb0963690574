"""The files of Wannier90 that tight-binding programs read.

Pizzi et al., J. Phys.: Condens. Matter 32, 165902 (2020), describe the program and its replicas.
"""

from pathlib import Path
from typing import TextIO

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.atomic import replacing
from pmwf_mpi.common.authorship import ENERGIES, WANNIER90, check_replaceable, is_marked
from pmwf_mpi.properties.hamiltonian import Hamiltonian, hamiltonian
from pmwf_mpi.result import Channel, Result

HEADER = "written by pmwf"
NUMBER = " %14.10f"
# The format of _hr.dat fixes this.
DEGENERACIES_PER_LINE = 15
# A few megabytes of text.
ROWS_AT_ONCE = 2**16
ENDINGS = ("_hr.dat", "_wsvec.dat", "_centres.xyz", "_u.mat", ".win", ".eig")
SUBSPACE_ENDING = "_u_dis.mat"


def wannier90_paths(seed: Path, channel: Channel) -> dict[str, Path]:
    """The files of a channel, by their endings."""
    endings = list(ENDINGS)
    if _is_subspace(channel):
        endings.append(SUBSPACE_ENDING)
    return {ending: seed.with_name(seed.name + ending) for ending in endings}


def _is_subspace(channel: Channel) -> bool:
    return channel.W.shape[1] > channel.orbitals


def check_wannier90_replaceable(seed: Path, channel: Channel) -> None:
    paths = wannier90_paths(seed, channel)
    check_replaceable([paths.pop(".eig")], ENERGIES)
    check_replaceable(paths.values(), WANNIER90)


def write_wannier90_files(seed: Path, result: Result, channel: Channel) -> list[Path]:
    """The hoppings stand at their minimal-distance replicas already, with degeneracies of 1.

    So the bands are the same whether or not a reader applies _wsvec.dat, and they are right for
    shifted meshes, whose replicas carry a phase that _wsvec.dat cannot express.

    Wannier90 has W = U_dis U with a square U. For a subspace, U_dis is W and U is 1. It knows only
    diagonal meshes, so the files use the cell vectors in which the mesh is diagonal.
    """
    model = hamiltonian(result, channel.spin)
    model.cells = (model.cells @ np.linalg.inv(result.mesh.basis)).round().astype(int)
    u_kmn = channel.W
    if _is_subspace(channel):
        shape = (len(channel.W), channel.orbitals, channel.orbitals)
        u_kmn = np.broadcast_to(np.eye(channel.orbitals), shape)
    writers = {
        "_hr.dat": lambda file: _write_hoppings(file, model),
        "_wsvec.dat": lambda file: _write_replicas(file, model),
        "_centres.xyz": lambda file: _write_centres(file, result, channel),
        "_u.mat": lambda file: _write_gauge(file, result, u_kmn),
        SUBSPACE_ENDING: lambda file: _write_gauge(file, result, channel.W),
        ".eig": lambda file: _write_energies(file, channel.eigenvalues),
        ".win": lambda file: _write_settings(file, result, channel),
    }
    paths = wannier90_paths(seed, channel)
    for ending, path in paths.items():
        with replacing(path) as partial, partial.open("w") as file:
            writers[ending](file)
    # Readers would apply the subspace of an earlier export to these files.
    stale = seed.with_name(seed.name + SUBSPACE_ENDING)
    if SUBSPACE_ENDING not in paths and is_marked(stale, WANNIER90):
        stale.unlink()
    return list(paths.values())


def _write_hoppings(file: TextIO, model: Hamiltonian) -> None:
    n_cells, n_orbitals, _ = model.matrices.shape
    file.write(f"{HEADER}\n{n_orbitals:12}\n{n_cells:12}\n")
    for start in range(0, n_cells, DEGENERACIES_PER_LINE):
        count = min(DEGENERACIES_PER_LINE, n_cells - start)
        file.write("    1" * count + "\n")
    n_x, m_x = _pairs(n_orbitals).T  # m runs fastest, as in Fortran
    for cell_c, h_mn in zip(model.cells, model.matrices, strict=True):
        h_x = h_mn.ravel(order="F")
        rows_xx = np.column_stack([m_x, n_x, h_x.real, h_x.imag])
        _write_rows(file, _cell_text(cell_c) + " %4d %4d %16.10f %16.10f", rows_xx)


def _write_replicas(file: TextIO, model: Hamiltonian) -> None:
    file.write(f"## {HEADER} with use_ws_distance=.true.\n")
    pairs_xx = _pairs(model.matrices.shape[1])
    one_unshifted_replica = "\n    1\n    0    0    0"
    for cell_c in model.cells:
        _write_rows(file, _cell_text(cell_c) + " %4d %4d" + one_unshifted_replica, pairs_xx)


def _write_centres(file: TextIO, result: Result, channel: Channel) -> None:
    n_sites = channel.orbitals + len(result.atoms)
    file.write(f"{n_sites:6}\nWannier centres, {HEADER}\n")
    _write_sites(file, ["X"] * channel.orbitals, channel.centres)
    _write_sites(file, result.atoms.get_chemical_symbols(), result.atoms.positions)


def _write_gauge(file: TextIO, result: Result, w_kbn: Array) -> None:
    n_kpoints, n_bands, n_orbitals = w_kbn.shape
    file.write(f"{HEADER}\n{n_kpoints:12}{n_orbitals:12}{n_bands:12}\n")
    for kpoint_c, w_bn in zip(_kpoints(result), w_kbn, strict=True):
        file.write("\n")
        _write_rows(file, NUMBER * 3, kpoint_c[None])
        w_x = w_bn.ravel(order="F")
        _write_rows(file, NUMBER * 2, np.column_stack([w_x.real, w_x.imag]))


def _write_settings(file: TextIO, result: Result, channel: Channel) -> None:
    mesh_size = " ".join(map(str, result.mesh.size))
    file.write(f"! {HEADER}\n")
    file.write(f"num_wann = {channel.orbitals}\n")
    file.write(f"num_bands = {channel.W.shape[1]}\n")
    if result.provenance.n_components == 2:
        file.write("spinors = true\n")
    file.write(f"mp_grid = {mesh_size}\n")

    file.write("\nbegin unit_cell_cart\nang\n")
    _write_rows(file, " %16.10f" * 3, result.mesh.basis @ result.atoms.cell.array)
    file.write("end unit_cell_cart\n")

    file.write("\nbegin atoms_cart\nang\n")
    _write_sites(file, result.atoms.get_chemical_symbols(), result.atoms.positions)
    file.write("end atoms_cart\n")

    file.write("\nbegin kpoints\n")
    _write_rows(file, NUMBER * 3, _kpoints(result))
    file.write("end kpoints\n")


def _write_energies(file: TextIO, energy_kb: Array) -> None:
    k_x, b_x = np.indices(energy_kb.shape).reshape(2, -1) + 1
    _write_rows(file, "%7d%7d%22.13f", np.c_[b_x, k_x, energy_kb.ravel()])


def _kpoints(result: Result) -> Array:
    return result.kpoints @ result.mesh.basis.T


def _pairs(n_orbitals: int) -> Array:
    """The rows (1, 1), (1, 2) and so on: Wannier90 counts from 1."""
    indices_xx = np.indices((n_orbitals, n_orbitals)).reshape(2, -1)
    return indices_xx.T + 1


def _cell_text(cell_c: Array) -> str:
    return "".join(f"{index:5d}" for index in cell_c)


def _write_sites(file: TextIO, symbols: list[str], positions_av: Array) -> None:
    for symbol, (x, y, z) in zip(symbols, positions_av, strict=True):
        file.write(f"{symbol:<3}{x:17.8f}{y:17.8f}{z:17.8f}\n")


def _write_rows(file: TextIO, line: str, rows_xx: Array) -> None:
    """Each row in the %-format `line`. Unlike np.savetxt, this has no Python loop over rows."""
    for start in range(0, len(rows_xx), ROWS_AT_ONCE):
        batch_xx = rows_xx[start : start + ROWS_AT_ONCE]
        template = f"{line}\n" * len(batch_xx)
        numbers = batch_xx.ravel().tolist()
        file.write(template % tuple(numbers))
