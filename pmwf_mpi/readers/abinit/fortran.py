"""WFK files in Fortran binary, of ABINIT 8 and later.

The header is written by `hdr_fort_write` in ABINIT's m_hdr.F90. A field has its netCDF name
here if the rest of the reader uses it, and otherwise the name that it has there.
"""

import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import Records, damaged
from pmwf_mpi.readers.abinit.wfk import Wfk, require_ground_state
from pmwf_mpi.readers.common import compact

INTEGER = np.dtype("<i4")
REAL = np.dtype("<f8")
COMPLEX = np.dtype("<c16")

MD5_LENGTH = 32
OLDEST_HEADFORM = 80  # ABINIT 8
WAVE_FUNCTION_FFORM = 2  # densities and potentials have the same header, and other numbers here


def open_fortran(path: Path) -> Wfk:
    records = Records(path)
    header = _read_header(records)
    n_spins, n_kpoints, _ = header["occupations"].shape
    n_waves_k = header["number_of_coefficients"].tolist()
    n_components = int(header["nspinor"])
    width_k = [n_components * n_waves for n_waves in n_waves_k]

    # Each spin and k-point has its sizes, plane waves and eigenvalues, then a record per band.
    eigenvalues_skb = np.zeros(header["occupations"].shape)
    miller_k = []
    bands_offset_sk = np.zeros((n_spins, n_kpoints), int)
    for spin, k in np.ndindex(n_spins, n_kpoints):
        n_bands = int(header["number_of_states"][spin, k])
        (sizes,) = records.rows(1, 3, INTEGER).tolist()
        if sizes != [n_waves_k[k], n_components, n_bands]:
            raise damaged(path, f"k-point {k} does not match the header")
        if spin == 0:
            miller_k.append(compact(records.rows(1, 3 * n_waves_k[k], INTEGER).reshape(-1, 3)))
        else:
            records.skip(1, 3 * n_waves_k[k] * INTEGER.itemsize)
        (energies_and_occupations,) = records.rows(1, 2 * n_bands, REAL)
        eigenvalues_skb[spin, k, :n_bands] = energies_and_occupations[:n_bands]
        bands_offset_sk[spin, k] = records.offset
        records.skip(n_bands, width_k[k] * COMPLEX.itemsize)
    header["eigenvalues"] = eigenvalues_skb

    return Wfk(header, miller_k, partial(_read_bands, path, bands_offset_sk, width_k))


def _read_bands(
    path: Path, offset_sk: Array, width_k: list[int], spin: int, k: int, bands: slice
) -> Array:
    records = Records(path, int(offset_sk[spin, k]))
    records.skip(bands.start, width_k[k] * COMPLEX.itemsize)
    return records.rows(bands.stop - bands.start, width_k[k], COMPLEX)


def _read_header(records: Records) -> dict[str, Array]:
    # The version string in front of these two numbers has six or eight characters.
    headform, fform = struct.unpack("<2i", records.next()[-8:])
    if headform < OLDEST_HEADFORM or fform != WAVE_FUNCTION_FFORM:
        raise InputError(
            f"{records.path} is not a WFK file of ABINIT 8 or later. Give one (prtwf 1)."
        )
    header = _unpack_sizes(records.next())
    require_ground_state(records.path, header)
    header |= _unpack_arrays(records.next(), header)
    header |= _unpack(
        records.next(),
        residm=(REAL,),
        reduced_atom_positions=(REAL, int(header["natom"]), 3),
        etot=(REAL,),
    )
    header |= _unpack(records.next(), kptopt=(INTEGER,), pawcpxocc=(INTEGER,), nelect=(REAL,))
    potentials = [_unpack_potential(records.next()) for _ in range(header["npsp"])]
    for name in ("valence_charges", "lmn_size", "md5_pseudos"):
        header[name] = np.array([potential[name] for potential in potentials])
    if header["usepaw"]:
        # The on-site density matrices, which say nothing about single bands
        records.next()
        records.next()
    return header


def _unpack_sizes(record: bytes) -> dict[str, Array]:
    return _unpack(
        record,
        bantot_date_intxc_ixc=(INTEGER, 4),
        natom=(INTEGER,),
        ngfft=(INTEGER, 3),
        nkpt=(INTEGER,),
        nspden=(INTEGER,),
        nspinor=(INTEGER,),
        nsppol=(INTEGER,),
        nsym=(INTEGER,),
        npsp=(INTEGER,),
        ntypat=(INTEGER,),
        occopt=(INTEGER,),
        pertcase=(INTEGER,),
        usepaw=(INTEGER,),
        kinetic_energy_cutoff=(REAL,),
        ecutdg_ecutsm=(REAL, 2),
        ecut_eff=(REAL,),
        qptn=(REAL, 3),
        primitive_vectors=(REAL, 3, 3),
        stmbias_tphysel_tsmear=(REAL, 3),
        usewvl=(INTEGER,),
        nshiftk_orig_nshiftk=(INTEGER, 2),
        mband=(INTEGER,),
    )


def _unpack_arrays(record: bytes, sizes: dict[str, Array]) -> dict[str, Array]:
    n_spins = int(sizes["nsppol"])
    n_kpoints = int(sizes["nkpt"])
    n_operations = int(sizes["nsym"])
    return _unpack(
        record,
        istwfk=(INTEGER, n_kpoints),
        number_of_states=(INTEGER, n_spins, n_kpoints),
        number_of_coefficients=(INTEGER, n_kpoints),
        so_psp=(INTEGER, int(sizes["npsp"])),
        symafm=(INTEGER, n_operations),
        reduced_symmetry_matrices=(INTEGER, n_operations, 3, 3),
        atom_species=(INTEGER, int(sizes["natom"])),
        reduced_coordinates_of_kpoints=(REAL, n_kpoints, 3),
        occupations=(REAL, n_spins, n_kpoints, int(sizes["mband"])),
        reduced_symmetry_translations=(REAL, n_operations, 3),
        atomic_numbers=(REAL, int(sizes["ntypat"])),
        kpoint_weights=(REAL, n_kpoints),
    )


def _unpack_potential(record: bytes) -> dict[str, Array]:
    return _unpack(
        record,
        title=("S132",),
        znuclpsp=(REAL,),
        valence_charges=(REAL,),
        pspso_pspdat_pspcod_pspxc=(INTEGER, 4),
        lmn_size=(INTEGER,),
        md5_pseudos=("S1", MD5_LENGTH),
    )


def _unpack(record: bytes, **fields: tuple[Any, ...]) -> dict[str, Array]:
    """The arrays at the start of a record, each given as (type, *shape)."""
    layout = np.dtype([(name, kind, tuple(shape)) for name, (kind, *shape) in fields.items()])
    (values,) = np.frombuffer(record, layout, 1)
    return {name: np.array(values[name]) for name in fields}
