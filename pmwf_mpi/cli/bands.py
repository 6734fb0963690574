"""pmwf bands DIR --path GXWL"""

import re
from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from ase import Atoms

from pmwf_mpi.cli.common import add_result, open_result
from pmwf_mpi.common.arrays import Array, share
from pmwf_mpi.common.atomic import replacing
from pmwf_mpi.common.authorship import BANDS, check_replaceable
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.export.figures import (
    BandMarks,
    PathAxis,
    bands_figure,
    check_png_replaceable,
    save_png,
)
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import run_on_root
from pmwf_mpi.problem import parsers
from pmwf_mpi.properties.hamiltonian import hamiltonian
from pmwf_mpi.properties.paths import places_on_path
from pmwf_mpi.readers.band_runs import read_band_run
from pmwf_mpi.result import Result

# Enough for smooth curves along a standard path.
DEFAULT_POINTS = 200
# More is a typing error, and would only fill the memory.
MOST_POINTS = 10**6
# Å; the cell of a band run is the result's to within this.
SAME_CELL = 1e-2
# Two or more special points, such as G, X and S1; a comma is a jump to another such stretch.
STRETCH = r"([A-Z]\d*){2,}"
ASE_PATH = re.compile(f"{STRETCH}(,{STRETCH})*")


def configure(parser: ArgumentParser) -> None:
    add_result(parser)
    parser.add_argument("--path", help="ASE's names of special points (default: the standard path)")
    parser.add_argument(
        "--points",
        type=int,
        default=DEFAULT_POINTS,
        help=f"k-points on the path (default {DEFAULT_POINTS})",
    )
    parser.add_argument(
        "-o", "--output", type=parsers.path, help="a folder, or NAME.png or NAME.dat (default DIR)"
    )
    parser.add_argument(
        "--dft", metavar="FILE", type=parsers.path, help="a band run, to draw over the bands"
    )


@collective
def run(arguments: Namespace, world: Comm, log: Log) -> None:
    result, channels = open_result(arguments, world)
    channels = [channel for channel in channels if channel.orbitals]
    if not result.atoms.pbc.any() or not channels:
        raise InputError("bands need a periodic system with orbitals. See bonds.csv for energies.")
    table, plot = _targets(arguments.output or arguments.folder)
    kpoints_kc, axis = _band_path(result.atoms, arguments.path, arguments.points)
    run_on_root(world, lambda: _check_targets(table, plot))
    direct = None
    if arguments.dft is not None:
        direct = run_on_root(world, lambda: _direct_bands(arguments.dft, result, kpoints_kc, axis))
    marks = BandMarks(result.fermi_level, [channel.frozen_window for channel in channels], direct)
    if result.provenance.identity.region:
        log.warn("these are the bands of the region's orbitals alone, not of the whole system.")

    kpoints_qc = kpoints_kc[share(len(kpoints_kc), world.size, world.rank)]
    energies_skb = {}
    for channel in channels:
        energies_qb = hamiltonian(result, channel.spin).bands(kpoints_qc)
        # A rank without k-points needs the shape too.
        energies_qb = energies_qb.reshape(len(kpoints_qc), channel.orbitals)
        energies_skb[channel.spin] = world.allgather(energies_qb)

    def write() -> None:
        _write_table(table, kpoints_kc, axis, energies_skb, log)
        _write_plot(plot, axis, energies_skb, marks, log)

    run_on_root(world, write)


def _direct_bands(
    path: Path, result: Result, kpoints_kc: Array, axis: PathAxis
) -> tuple[Array, Array]:
    """The places on the path at which a band run has energies, and those as [s, x, b]."""
    provenance = result.provenance
    coupled_along = None
    if provenance.identity.spin_orbit:
        coupled_along = np.array(parsers.direction(provenance.identity.spin_axis))
    direct = read_band_run(path, coupled_along)
    cell = result.atoms.cell
    same_cell = np.allclose(direct.cell_cv, cell.array, rtol=0, atol=SAME_CELL)
    spins = (len(direct.energies_skb), direct.n_components)
    if not same_cell or spins != (provenance.n_spins, provenance.n_components):
        raise InputError(f"{path} has another cell or other spins than the result. Give its own.")
    reciprocal_cv = 2 * np.pi * cell.reciprocal().array
    found, distance_x = places_on_path(
        direct.kpoints_kc @ reciprocal_cv, kpoints_kc @ reciprocal_cv, axis.distances_k
    )
    if not len(found):
        raise InputError(f"no k-point of {path} lies on the path. Give the run's own with --path.")
    return distance_x, direct.energies_skb[:, found]


def _targets(output: Path) -> tuple[Path, Path]:
    """The table and the plot, from the name of either or from their folder."""
    if output.suffix.lower() not in (".dat", ".png") or output.is_dir():
        output = output / "bands"
    return output.with_suffix(".dat"), output.with_suffix(".png")


def _check_targets(table: Path, plot: Path) -> None:
    check_replaceable([table], BANDS)
    if find_spec("matplotlib") is not None:
        check_png_replaceable(plot)


def _ase_path(text: str | None) -> str | None:
    """GXW,KL from the ways in which people write it, such as "g x w | k l" and "Γ-X-W"."""
    if text is None:
        return None
    names = re.sub("GAMMA|Γ", "G", text.upper())
    names = re.sub(r"[\s>→–-]", "", names).replace("|", ",")
    if all(re.fullmatch(r"[A-Z]\d*", name) for name in names.split(",")):
        names = names.replace(",", "")  # G,X,W is a path, not three jumps
    if not ASE_PATH.fullmatch(names):
        raise ValueError
    return names


def _band_path(atoms: Atoms, names: str | None, n_points: int) -> tuple[Array, PathAxis]:
    """The reduced k-points through the special points `names`, and the axis to plot them on."""
    if not 2 <= n_points <= MOST_POINTS:
        raise InputError(f"--points cannot be {n_points}. Give from 2 to {MOST_POINTS}.")
    try:
        path = atoms.cell.bandpath(_ase_path(names), n_points, pbc=atoms.pbc)
        return path.kpts, PathAxis(*path.get_linear_kpoint_axis())
    except (KeyError, ValueError, IndexError):
        standard = atoms.cell.bandpath(npoints=0, pbc=atoms.pbc)
        known = " ".join(standard.special_points)
        raise InputError(
            f"--path cannot be {names!r}. Join two or more of this cell's points: {known}."
        ) from None


def _write_table(
    path: Path, kpoints_kc: Array, axis: PathAxis, energies_skb: dict[int, Array], log: Log
) -> None:
    marks = [f"{name} {tick:.5f}" for name, tick in zip(axis.names, axis.ticks, strict=True)]
    columns = ["distance", "k1", "k2", "k3"]
    for spin, energies_kb in energies_skb.items():
        columns += [f"s{spin}b{band}" for band in range(energies_kb.shape[1])]
    header = ", ".join(marks) + "\n" + " ".join(columns)
    table_kx = np.column_stack([axis.distances_k, kpoints_kc, *energies_skb.values()])
    with replacing(path) as partial:
        np.savetxt(partial, table_kx, "%.8f", header=header)
    log(str(path))


def _write_plot(
    path: Path, axis: PathAxis, energies_skb: dict[int, Array], marks: BandMarks, log: Log
) -> None:
    if find_spec("matplotlib") is None:
        log.warn("there is no plot, because matplotlib is missing. Install the `plot` extra.")
        return
    save_png(path, bands_figure(axis, energies_skb, marks))
    log(str(path))
