"""What a PAW dataset adds to the density of the pseudo-orbitals, near its atom."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import eval_legendre

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.harmonics import harmonic_norm, solid_harmonics
from pmwf_mpi.crystal.lebedev import lebedev_15


@dataclass
class Augmentation:
    """The radial functions j of the projectors have the angular momenta `degrees`.

    `charge_jjr` is (R_j R_j' - R̃_j R̃_j') r² dr at the radii `radius_r` (Å), for the all-electron
    partial waves R and the pseudo ones R̃. Blöchl, Phys. Rev. B 50, 17953 (1994).

    A dataset without partial waves has augmentation functions Q^l_jj' r² dr in their place, one
    for each angular momentum l of the product, along a further first axis. They have the same
    multipoles, so dipoles are exact, and ⟨r²⟩ is that of the smoothed charge.
    """

    degrees: list[int]
    radius_r: Array
    charge_jjr: Array

    @property
    def has_partial_waves(self) -> bool:
        return self.charge_jjr.ndim == 3

    def matrices(self, functions: Callable[[Array], Array]) -> Array:
        """⟨φ_i|f_z|φ_i'⟩ - ⟨φ̃_i|f_z|φ̃_i'⟩ as [z, i, i'], for real functions of r - R_A.

        It is exact for two f projectors and a function with angular momenta up to 9.
        """
        direction_vp, solid_angle_p = lebedev_15()
        offsets_rpv = self.radius_r[:, None, None] * direction_vp.T
        values_rx = functions(offsets_rpv.reshape(-1, 3)).reshape(len(self.radius_r), -1)
        radial_jjx = self.charge_jjr @ values_rx
        radial_jjpz = radial_jjx.reshape(*radial_jjx.shape[:-1], len(solid_angle_p), -1)
        if not self.has_partial_waves:
            radial_jjpz = _join_degrees(radial_jjpz, direction_vp, solid_angle_p)

        harmonics = solid_harmonics(max(self.degrees), *direction_vp)
        y_ip = np.array(
            [
                np.broadcast_to(harmonic_norm(degree) * harmonic, solid_angle_p.shape)
                for degree in self.degrees
                for harmonic in harmonics[degree]
            ]
        )
        j_i = _radial_indices(self.degrees)
        angular_iip = y_ip[:, None] * y_ip * solid_angle_p
        return np.einsum("ijp,ijpz->zij", angular_iip, radial_jjpz[np.ix_(j_i, j_i)])


def between_projectors(degrees: list[int], overlap_jj: Array) -> Array:
    """ΔS between all projectors, in the order of j and then of m. It joins only equal l and m."""
    j_i = _radial_indices(degrees)
    # l² + m' names the harmonic.
    harmonic_i = [degree**2 + m for degree in degrees for m in range(2 * degree + 1)]
    return overlap_jj[np.ix_(j_i, j_i)] * np.equal.outer(harmonic_i, harmonic_i)


def _radial_indices(degrees: list[int]) -> Array:
    """The j of each projector."""
    return np.repeat(np.arange(len(degrees)), 2 * np.array(degrees, int) + 1)


def _join_degrees(values_ljjpz: Array, direction_vp: Array, solid_angle_p: Array) -> Array:
    """The sum over l of the part of function l that has this angular momentum.

    That part of f(u) is (2l + 1) / 4π ∫ P_l(u · u') f(u') du', by the addition theorem.
    """
    degree_l = np.arange(len(values_ljjpz))[:, None, None]
    legendre_lpp = eval_legendre(degree_l, direction_vp.T @ direction_vp)
    filter_lpp = (2 * degree_l + 1) / (4 * np.pi) * legendre_lpp * solid_angle_p
    return (filter_lpp[:, None, None] @ values_ljjpz).sum(axis=0)
