"""Integrals over orbitals on a grid or in plane waves."""

from collections.abc import Iterator
from math import prod
from typing import cast

import numpy as np

from pmwf_mpi.charges.density import Density
from pmwf_mpi.charges.grid_sampler import reading_bytes
from pmwf_mpi.common.arrays import (
    Array,
    batches,
    merged,
    number_type,
    product,
    ranges,
    share,
    squared,
    work,
)
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.integrals.integrals import Integrals
from pmwf_mpi.integrals.moments import Moments
from pmwf_mpi.integrals.on_site import OnSite
from pmwf_mpi.integrals.position import position_bytes
from pmwf_mpi.integrals.probes import Probes
from pmwf_mpi.integrals.slabs import Pair, Slabs, filling_bytes, slab_bytes
from pmwf_mpi.orbitals.grids import GridSpace
from pmwf_mpi.orbitals.points import BANDS_PER_TRANSFORM, PointScatter
from pmwf_mpi.orbitals.stream import (
    BandScatter,
    components_in_columns,
    joined,
    own_batches,
    read_together,
)
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.rows import RowExchange
from pmwf_mpi.problem.sizes import Sizes

# Points with less than this part of the largest density add nothing to a moment.
EMPTY_POINT = 1e-10
POINTS_PER_PRODUCT = 4096


class GridIntegrals(Integrals):
    """Sums over the coefficients, which are exact. The norms were checked on reading."""

    @collective
    def _pairs(self, k: int, gauge: Gauge | None = None) -> Iterator[Pair]:
        comm = self.processes.along_atoms
        slabs = Slabs(self.orbitals, self.bands, comm, k, self.numerics.precision, gauge)
        return slabs.pairs(self.ownership.own_atoms, self.spare_bytes)

    @collective
    def _position_rows(self) -> Array:
        """Each rank sums a whole Z over its slabs, one k-point at a time."""
        comm = self.processes.along_atoms
        own_kpoints = self.processes.own_kpoints
        n_bands = len(self.bands)
        n_steps = len(self.orbitals.stencil.weights)
        rows = self.processes.own_rows(n_bands)
        dtype = number_type(self.numerics.precision, real=False)
        exchange = RowExchange(comm, n_bands, np.arange(n_bands))
        z_qgbb = np.empty((len(own_kpoints), n_steps, rows.stop - rows.start, n_bands), dtype)
        for q, k in enumerate(own_kpoints):
            z_gbb = np.zeros((n_steps, n_bands, n_bands), dtype)
            for g, bra_bx, ket_bx in self._pairs(k):
                z_gbb[g] += product(bra_bx.conj(), ket_bx.T)
            if self.orbitals.real:
                z_gbb = (z_gbb + z_gbb.swapaxes(1, 2)) / 2
            z_qgbb[q] = exchange.summed(z_gbb)
        return z_qgbb

    @collective
    def _moments(self, gauge: Gauge, probes: Probes, density: Density | None) -> Moments:
        orbitals = self.orbitals
        processes = self.processes
        if self._operator is None and len(orbitals.mesh) == 1:
            z_ng = self._diagonal_alone(gauge)
        else:
            z_ng = self.position_operator().diagonal(gauge)
        excess_g = None
        if len(orbitals.mesh) > 1 and gauge.n_orbitals == len(self.bands):
            excess_g = self.position_operator().berry_excess(gauge, z_ng)
        true_z_ng = z_ng
        mean_nz = np.zeros((gauge.n_orbitals, len(probes)))
        if orbitals.projectors.starts[-1]:
            on_site = self._on_site(gauge, probes)
            shape_zRn = processes.along_atoms.allreduce(on_site.shape_zRn)
            shape_ng = probes.complex_waves(shape_zRn, orbitals.mesh.cells @ orbitals.cell)
            true_z_ng = z_ng + processes.along_k.allgather(shape_ng)
            sums_zRn = processes.along_atoms.allreduce(on_site.nucleus_zRn) + shape_zRn
            mean_nz += processes.along_k.allgather(sums_zRn.sum(axis=1).T)
        if probes.vacuum:
            mean_nz += self._sums_over_points(gauge, probes, density)
            mean_nz /= mean_nz[:, :1]
        return Moments(probes, z_ng, true_z_ng, mean_nz, np.ones(len(z_ng)), density, excess_g)

    @collective
    def _on_site(self, gauge: Gauge, probes: Probes) -> OnSite:
        starts = self.orbitals.projectors.starts
        atoms = self.ownership.own_atoms
        comm = self.processes.along_atoms
        own = ranges(starts[atoms], starts[atoms + 1])
        n_components = self.orbitals.n_components
        p_qisb = np.empty((len(gauge.u_qnb), len(own), n_components, len(self.bands)), gauge.dtype)
        for q, k in enumerate(self.processes.own_kpoints):
            wanted = cast(GridSpace, self.orbitals.space).size(k) + own
            scatter = BandScatter(self.orbitals, self.bands, comm, wanted, gauge.dtype)
            scatter.scatter_columns(k, slice(0, len(self.bands)), p_qisb[q])
        p_Rin = self.processes.to_cells(gauge.transform(merged(p_qisb, 1)), axis=2)
        on_site = OnSite(self.orbitals, probes, p_Rin.shape[2])
        on_site.add(atoms, components_in_columns(p_Rin, n_components))
        return on_site

    @collective
    def _sums_over_points(self, gauge: Gauge, probes: Probes, density: Density | None) -> Array:
        """Σ_k Σ_p |u_nk(r_p)|² f_z(r_p) dV / N_k: right for the probes that repeat in each cell."""
        grid = self.orbitals.space.grid
        comm = self.processes.along_atoms
        points = np.arange(grid.size)
        if density is not None:
            charge_p = density.whole(self.processes.world)
            points = np.flatnonzero(charge_p > EMPTY_POINT * charge_p.max())
            points = self.processes.world.broadcast(points)
        shape = (self.orbitals.n_components, len(self.bands))
        whole_bytes = len(points) * prod(shape) * gauge.dtype.itemsize / comm.size
        n_rounds = int(
            comm.allmax(np.ceil(whole_bytes / slab_bytes(whole_bytes, self.spare_bytes)))
        )
        sums_nz = np.zeros((gauge.n_orbitals, len(probes)))
        for slab in np.array_split(points[share(len(points), comm.size, comm.rank)], n_rounds):
            scatter = PointScatter(self.orbitals, self.bands, comm, slab, gauge.dtype)
            values_psb = np.empty((len(slab), *shape), gauge.dtype)
            n_points = int(comm.allmax(len(slab)))
            for q, k in enumerate(self.processes.own_kpoints):
                scatter.scatter_columns(k, slice(0, len(self.bands)), values_psb)
                for piece in batches(0, n_points, POINTS_PER_PRODUCT):
                    values_xn = gauge.at(q).transform(merged(values_psb[piece])[None])[0]
                    probe_xz = probes.at(grid.positions(slab[piece])).repeat(shape[0], axis=0)
                    sums_nz += product(squared(values_xn.T), probe_xz)
        return self.processes.world.allreduce(sums_nz) / len(self.orbitals.mesh)

    @collective
    def _diagonal_alone(self, gauge: Gauge) -> Array:
        """At one k-point, this is a sixth or less of the work of all Z."""
        z_gn = np.zeros((len(self.orbitals.stencil.weights), gauge.n_orbitals), complex)
        for k in self.processes.own_kpoints:
            for g, bra_nx, ket_nx in self._pairs(k, gauge):
                z_gn[g] += np.vecdot(bra_nx, ket_nx)
                work.flops += 8 * ket_nx.size
        return self.processes.world.allreduce(z_gn).T

    @collective
    def _density(self, f_kb: Array, cutoff: float | None) -> Density:
        orbitals = self.orbitals
        space = cast(GridSpace, orbitals.space)
        precision = self.numerics.precision
        first = self.bands.start
        own = own_batches(orbitals, self.bands, self.processes.along_atoms)
        groups = joined(own, BANDS_PER_TRANSFORM)
        density = Density.empty(orbitals)
        for k in self.processes.own_kpoints:
            for group in groups:
                c_bG, p_bi = map(merged, read_together(orbitals, self.bands.spin, k, group))
                f_b = f_kb[k, np.r_[tuple(group)] - first] / len(orbitals.mesh)
                f_b = f_b.repeat(orbitals.n_components)
                for points, values_pb in space.pieces(k, c_bG, orbitals.dtype(precision)):
                    density.add_values(points, values_pb, f_b)
                density.add_projections(orbitals.projectors, p_bi, f_b)
        return density

    @classmethod
    def density_bytes(cls, sizes: Sizes) -> float:
        return reading_bytes(sizes)

    @classmethod
    def peak_bytes(cls, sizes: Sizes, spare_bytes: float, has_operator: bool) -> float:
        """The reading, a slab, and Z if it is needed."""
        n_coefficients = sizes.n_bands * cast(GridSpace, sizes.orbitals.space).size(0)
        n_coefficients *= sizes.orbitals.n_components
        whole_bytes = n_coefficients * sizes.number_bytes / sizes.n_atom_groups
        if len(sizes.orbitals.mesh) > 1:
            whole_bytes *= 2
            has_operator = True
        slab = min(whole_bytes, slab_bytes(whole_bytes, spare_bytes))
        whole_z = position_bytes(sizes) * sizes.n_atom_groups / sizes.n_own_kpoints
        reading = max(reading_bytes(sizes), filling_bytes(sizes))
        return reading + slab + has_operator * (position_bytes(sizes) + whole_z)
