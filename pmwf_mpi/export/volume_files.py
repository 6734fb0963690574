"""Cube and XSF files of chosen orbitals, written by all ranks."""

from pathlib import Path
from typing import TextIO

import numpy as np
from ase.io.cube import write_cube
from ase.io.xsf import write_xsf
from ase.units import Bohr

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.atomic import replacing
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.export.volume import Volume
from pmwf_mpi.problem.options import selection
from pmwf_mpi.result import Channel, Result

# From Å^-3/2 to bohr^-3/2.
TO_ATOMIC_UNITS = Bohr**1.5


def choose_orbitals(result: Result, channel: Channel, text: str) -> Array:
    """The orbitals that a list such as "all", "0,4-7" or "O" (those mainly on oxygen) names."""
    if text == "all" or not channel.orbitals:
        return np.arange(channel.orbitals)
    # One list serves both spins, so an index need only exist in one of them.
    most = max(other.orbitals for other in result.channels)
    symbols_n = np.array(result.atoms.symbols)[channel.main_atoms[:, 0]]
    chosen_n = np.zeros(channel.orbitals, bool)
    try:
        for item in selection(text):
            if isinstance(item, str):
                chosen_n |= symbols_n == item
            else:
                chosen_n[_span(item, most)] = True
    except ValueError:
        raise InputError(
            f"{text!r} is no list of orbitals. Give all, or indices below {most} such as 0,2-3."
        ) from None
    return np.flatnonzero(chosen_n)


def check_list(result: Result, channels: list[Channel], text: str, log: Log) -> None:
    """Refuse a list of orbitals that names none, and warn of each item that names none."""

    def names_some(item: str) -> bool:
        return any(len(choose_orbitals(result, channel, item)) for channel in channels)

    if not names_some(text):
        raise InputError("the list names no orbital of this result. See bonds.csv for the indices.")
    for item in text.replace(",", " ").split():
        if not names_some(item):
            log.warn(f"{item} in the list names no orbital of the chosen spins.")


def _span(item: int | range, count: int) -> slice:
    """An index or a range as a slice, which must lie within `count`."""
    if isinstance(item, int):
        item = range(item, item + 1)
    if item.stop > count:
        raise ValueError
    return slice(item.start, item.stop)


def write_volume(path: Path, volume: Volume, title: str) -> float:
    """Write a .cube file (atomic units) or an .xsf file (Å), and return its 75 % isovalue."""
    if volume.components is not None:
        title += ", density"
    with replacing(path) as partial, partial.open("w") as file:
        if path.suffix == ".cube":
            return _write_cube(file, volume, title)
        return _write_xsf(file, volume, title)


def _write_cube(file: TextIO, volume: Volume, title: str) -> float:
    factor = TO_ATOMIC_UNITS
    if volume.components is not None:
        factor = TO_ATOMIC_UNITS**2
    isovalue = volume.isovalue * factor
    values_ppp = volume.values * factor
    write_cube(file, volume.atoms, values_ppp, volume.origin, _comment(title, isovalue))
    return isovalue


def _write_xsf(file: TextIO, volume: Volume, title: str) -> float:
    isovalue = volume.isovalue
    # XSF's vectors reach from the first point to the last.
    intervals_c = np.array(volume.values.shape) - 1
    spans_cv = intervals_c[:, None] * volume.steps
    file.write(f"# {_comment(title, isovalue)}\n")
    write_xsf(file, [volume.atoms], volume.values, volume.origin, spans_cv)
    return isovalue


def _comment(title: str, isovalue: float) -> str:
    return f"{title}; the isovalue {isovalue:.5g} encloses 75 % of the density"
