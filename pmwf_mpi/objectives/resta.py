"""The Pipek-Mezey objective with the phases of the periodic position operator, `pm-resta`."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pmwf_mpi.charges.amplitudes import Patch
from pmwf_mpi.common.arrays import Array, product
from pmwf_mpi.objectives.atomic import AtomicObjective
from pmwf_mpi.objectives.pairs import OrbitalsOnAtom, PairSums, orbitals_on_atoms
from pmwf_mpi.parallel.comm import collective

# Keeps negative powers of vanishing charges finite.
TINY = 1e-12


class PipekMezeyResta(AtomicObjective):
    """P = Σ_n Σ_A Σ_g g_g |M|^p, with M = Q^A_g,nn = Σ_R exp(-iG_g·R) y(R)† C_g y(R).

    M equals (1/N_k) Σ_k Y^k† C_g Y^{k+G_g}, and needs no blocks of other k-points.

    Jónsson, Lehtola, Puska and Jónsson, J. Chem. Theory Comput. 13, 460 (2017).
    """

    @cached_property
    def _share_g(self) -> Array:
        return self.orbitals.stencil.shares

    @cached_property
    def _phase_Rg(self) -> Array:
        return self.orbitals.stencil.phases(self.orbitals.mesh.cells @ self.orbitals.cell)

    def _moments(self, patch: Patch) -> Iterator[tuple[Array, Array]]:
        """For each atom, M[n, g] and C y as [R, n, z, r]."""
        for _, operators, rows in patch.cluster.members():
            y_Rnr = patch.y_Rnr[:, :, rows]
            n_parts, block_rank, _ = operators.phases_zrr.shape
            stacked_rx = operators.phases_zrr.reshape(-1, block_rank).T.astype(y_Rnr.dtype)
            applied = product(y_Rnr.reshape(-1, block_rank), stacked_rx)
            applied_Rnzr = applied.reshape(*y_Rnr.shape[:2], n_parts, block_rank)
            parts_Rnz = np.einsum("Rnr,Rnzr->Rnz", y_Rnr.conj(), applied_Rnzr).real
            m_Rng = parts_Rnz[..., ::2] + 1j * parts_Rnz[..., 1::2]
            yield np.einsum("Rg,Rng->ng", self._phase_Rg, m_Rng), applied_Rnzr

    def _slopes(self, m_xg: Array) -> Array:
        """s = g p |M|^(p - 2), which times M is the derivative of a term."""
        return self._share_g * self.exponent * np.maximum(abs(m_xg), TINY) ** (self.exponent - 2)

    def terms(self, patch: Patch) -> tuple[float, Array]:
        value = 0.0
        d_Rnr = np.empty_like(patch.y_Rnr)
        for rows, moments in zip(patch.cluster.rows, self._moments(patch), strict=True):
            m_ng, applied_Rnzr = moments
            value += (abs(m_ng) ** self.exponent @ self._share_g).sum()
            weight_Rng = 2 * self._slopes(m_ng) * m_ng * self._phase_Rg[:, None].conj()
            weight_Rnz = weight_Rng.view(float).astype(applied_Rnzr.real.dtype)
            d_Rnr[:, :, rows] = np.einsum("Rnz,Rnzr->Rnr", weight_Rnz, applied_Rnzr)
        return value, d_Rnr

    @collective
    def add_curvature(self, patch: Patch, sums: PairSums) -> None:
        """h = Σ 2 Re (f'_n - f'_m)*(M_n - M_m) less the mixing; f' = s M; M_m has exp(-iG·R)."""
        processes = self.processes
        n_orbitals = len(sums.value_n)
        columns = processes.own_columns(n_orbitals)
        listed = np.arange(n_orbitals)[patch.listed]
        own_nag = np.stack([m_ng for m_ng, _ in self._moments(patch)], axis=1)
        m_nag = processes.along_k.allgather(own_nag)
        if processes.along_k.is_root:
            sums.value_n[listed] += (abs(m_nag) ** self.exponent @ self._share_g).sum(axis=1)

        own_n = (listed >= columns.start) & (listed < columns.stop)
        derivative_nag = self._slopes(m_nag) * m_nag
        left_gnx = np.hstack([derivative_nag, m_nag]).conj().transpose(2, 0, 1)
        right_gxm = np.hstack([m_nag, derivative_nag])[own_n].transpose(2, 1, 0)
        cross_Rnm = np.tensordot(self._phase_Rg, product(left_gnx, right_gxm), axes=1).real
        rows = np.asarray(sums.wave.places(listed))
        sums.h_Rnm[:, rows[:, None], listed[own_n] - columns.start] -= 2 * cross_Rnm
        for place, here in enumerate(orbitals_on_atoms(patch, sums)):
            self._subtract_mixing(sums, here, listed, m_nag[:, place])

    def _subtract_mixing(
        self, sums: PairSums, here: OrbitalsOnAtom, listed: Array, m_ng: Array
    ) -> None:
        """s (|o|² + (p - 2) Re(M* o)² / |M|²) for both orbitals, with o = M_nm + M_mn."""
        if not here.place_xy.size:
            return
        applied_zxr = product(here.y_xr.conj(), here.operators.phases_zrr)
        parts_zxy = 2 * product(applied_zxr, here.y_xr[here.own].T).real
        o_gxy = parts_zxy[::2] + 1j * parts_zxy[1::2]
        o_gxy = o_gxy * self._phase_Rg[here.cell_x].T[:, :, None]
        # All images of the atom add to the o of one pair x.
        pairs, place = np.unique(here.place_xy, return_inverse=True)
        o_xg = np.zeros((len(pairs), len(o_gxy)), complex)
        np.add.at(o_xg, place.ravel(), o_gxy.reshape(len(o_gxy), -1).T)

        cell_x, row_x, column_x = np.unravel_index(pairs, sums.h_Rnm.shape)
        n_x = sums.wave.orbitals[row_x]
        m_x = column_x + self.processes.own_columns(len(sums.value_n)).start
        first_xg = m_ng[np.searchsorted(listed, n_x)]
        second_xg = m_ng[np.searchsorted(listed, m_x)] * self._phase_Rg[cell_x]
        for m_xg in (first_xg, second_xg):
            along_xg = (m_xg.conj() * o_xg).real / np.maximum(abs(m_xg), TINY)
            terms_xg = self._slopes(m_xg) * (abs(o_xg) ** 2 + (self.exponent - 2) * along_xg**2)
            sums.h_Rnm[cell_x, row_x, column_x] -= terms_xg.sum(axis=1)
