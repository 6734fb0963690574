"""The coefficients and on-site terms of mixtures of bands in an atomic basis, atom by atom."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from pmwf_mpi.charges.waves import Listed, waves_for
from pmwf_mpi.common.arrays import Array, batches, ceil_div, ranges, share, squared
from pmwf_mpi.crystal.lattice import compact_groups
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.integrals.on_site import OnSite
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.stream import components_in_columns, components_in_rows, gather_rows
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid

ROWS_PER_PRODUCT = 2048
# A larger table of coefficients and projections is read in rounds, up to this many.
ROUND_BYTES = 2**27 + 2**24
MOST_ROUNDS = 4
# Any grid of ranks shares out the same stacks of this many atoms, and so leaves out the same terms.
ATOMS_PER_STACK = 8
# Å²; an orbital is near a stack if its Σ |c|² there, times the cell's volume^(2/3), exceeds this.
FAINT_MOMENT = 0.04


class _Round(NamedTuple):
    """Some stacks of atoms, those atoms in order, and their rows of the bands."""

    stacks: list[Array]
    atoms: Array
    c_qMb: Array
    p_qib: Array


class Table(NamedTuple):
    """The coefficients [M, R, s and own n] of some sorted functions."""

    functions: Array
    c_MRn: Array


@dataclass
class Tabulator:
    """Tabulates this rank's share of the atoms, and adds their terms to `on_site`.

    A table leaves out the functions that are not `wanted_M`.
    """

    orbitals: BlochOrbitals
    bands: BandSet
    processes: ProcessGrid
    precision: np.dtype
    on_site: OnSite
    wanted_M: Array

    @collective
    def weighted_bands(self, factor_qb: Array) -> Table:
        return self._combined(lambda c_qxb: np.multiply(c_qxb, factor_qb[:, None], out=c_qxb))

    @collective
    def localized(self, gauge: Gauge) -> Table:
        return self._combined(lambda c_qxb: _transformed(gauge, c_qxb))

    @collective
    def localized_with_near_terms(self, gauge: Gauge) -> Table:
        """For scalar orbitals at one k-point. A stack gives on-site terms to near ones alone."""

        def coefficients(one: _Round) -> Array:
            c_qMn = _transformed(gauge, one.c_qMb)
            self._add_near_terms(gauge, one, c_qMn[0])
            return c_qMn

        return self._table(coefficients, ATOMS_PER_STACK)

    @collective
    def _combined(self, combine: Callable[[Array], Array]) -> Table:
        n_components = self.orbitals.n_components

        def in_cells(a_qxb: Array) -> Array:
            a_qxn = combine(components_in_rows(a_qxb, n_components))
            return components_in_columns(self.processes.to_cells(a_qxn, axis=2), n_components)

        def coefficients(one: _Round) -> Array:
            self.on_site.add(one.atoms, in_cells(one.p_qib))
            return in_cells(one.c_qMb)

        return self._table(coefficients, 1)

    @collective
    def _table(self, coefficients: Callable[[_Round], Array], stack_size: int) -> Table:
        """`coefficients` gives those of a round as [R, M, s and own n]."""
        orbitals = self.orbitals
        space = cast(BasisSpace, orbitals.space)
        n_atoms = len(orbitals.atoms)
        home_av = orbitals.atoms.get_positions(wrap=True, pbc=orbitals.periodic)
        stacks = compact_groups(home_av, np.ones(n_atoms), ceil_div(n_atoms, stack_size))
        stacks = stacks[self.processes.own_rows(len(stacks))]
        functions = space.functions_of(_atoms_of(stacks))
        functions = functions[self.wanted_M[functions]]
        _, n_cells, n_orbitals = self.on_site.nucleus_zRn.shape
        shape = (len(functions), n_cells, orbitals.n_components * n_orbitals)
        c_MRn = np.empty(shape, orbitals.dtype(self.precision))
        for one in self._rounds(stacks):
            read = space.functions_of(one.atoms)
            kept_M = self.wanted_M[read]
            part_MRn = coefficients(one).swapaxes(0, 1)
            if not kept_M.all():
                part_MRn = part_MRn[kept_M]
            c_MRn[np.searchsorted(functions, read[kept_M])] = part_MRn
            del one, part_MRn  # before the next is read
        return Table(functions, c_MRn)

    @collective
    def _rounds(self, stacks: list[Array]) -> Iterator[_Round]:
        count = count_rounds(self.orbitals, len(self.bands), self.processes.shape, self.precision)
        for number in range(count):
            yield self._read(stacks[share(len(stacks), count, number)])

    @collective
    def _read(self, stacks: list[Array]) -> _Round:
        space = cast(BasisSpace, self.orbitals.space)
        starts = self.orbitals.projectors.starts
        atoms = _atoms_of(stacks)
        functions = space.functions_of(atoms)
        wanted = np.r_[functions, space.starts[-1] + ranges(starts[atoms], starts[atoms + 1])]
        a_xqb = gather_rows(self.orbitals, self.bands, self.processes, wanted, self.precision)
        return _Round(stacks, atoms, *np.split(a_xqb.swapaxes(0, 1), [len(functions)], axis=1))

    @collective
    def _add_near_terms(self, gauge: Gauge, one: _Round, c_Mn: Array) -> None:
        orbitals = self.orbitals
        least = FAINT_MOMENT / abs(np.linalg.det(orbitals.cell)) ** (2 / 3)
        owner_M = np.repeat(one.atoms, np.diff(cast(BasisSpace, orbitals.space).starts)[one.atoms])
        owner_i = np.repeat(one.atoms, np.diff(orbitals.projectors.starts)[one.atoms])
        lists: list[Listed] = [
            np.flatnonzero(squared(c_Mn[np.isin(owner_M, stack)]).sum(axis=0) > least)
            for stack in one.stacks
        ]
        for wave, numbers in waves_for(gauge, lists):
            for x in numbers:
                p_qib = one.p_qib.compress(np.isin(owner_i, one.stacks[x]), axis=1)
                _, p_Rni = wave.amplitudes(p_qib, lists[x])
                self.on_site.add(one.stacks[x], p_Rni.swapaxes(1, 2).copy(), lists[x])


def _atoms_of(stacks: list[Array]) -> Array:
    return np.sort(np.concatenate([np.zeros(0, int), *stacks]))


@collective
def _transformed(gauge: Gauge, c_qxb: Array) -> Array:
    """In place, since a second table would set the run's peak memory."""
    c_qxn = c_qxb[:, :, : gauge.n_orbitals]
    n_rows = int(gauge.processes.along_atoms.allmax(c_qxb.shape[1]))
    for rows in batches(0, n_rows, ROWS_PER_PRODUCT):
        np.copyto(c_qxn[:, rows], gauge.transform(c_qxb[:, rows]))
    return c_qxn


def count_rounds(
    orbitals: BlochOrbitals, n_bands: int, shape: tuple[int, int], precision: np.dtype
) -> int:
    n_rows = orbitals.space.size(0) + int(orbitals.projectors.starts[-1])
    n_rows *= orbitals.n_components
    n_numbers = n_rows * n_bands * ceil_div(len(orbitals.mesh), shape[0]) // shape[1]
    n_rounds = ceil_div(n_numbers * orbitals.dtype(precision).itemsize, ROUND_BYTES)
    return int(np.clip(n_rounds, 1, MOST_ROUNDS))
