"""The position matrices of a basis, against sums over GPAW's own orbitals on the grid."""

import numpy as np
import pytest
from gpaw import GPAW
from stages import planned

from pmwf_mpi.integrals import bricks

BANDS = np.arange(0, 192, 17)


@pytest.mark.parametrize("most_functions", [100, 10_000])
def test_bricks_of_any_size_with_their_empty_blocks_skipped(gpw, monkeypatch, most_functions):
    monkeypatch.setattr(bricks, "FUNCTIONS_IN_WIDE_BRICK", most_functions)
    monkeypatch.setattr(bricks, "TILES_PER_BRICK", 2)
    monkeypatch.setattr(bricks, "ROWS_AT_ONCE", 6)
    plan = planned(gpw("si96"), accuracy=1e-4)
    z_gbb = plan.integrals(plan.sets[0])._position_rows()[0]

    calc = GPAW(str(gpw("si96")), txt=None)
    atoms = calc.atoms
    phi_bxyz = np.array([calc.get_pseudo_wave_function(band) for band in BANDS])
    phi_bp = phi_bxyz.reshape(len(BANDS), -1)
    points_pv = np.indices(phi_bxyz.shape[1:]).reshape(3, -1).T / phi_bxyz.shape[1:] @ atoms.cell
    (states,) = calc.dft.ibzwfs
    for z_bb, vector_v in zip(z_gbb, plan.orbitals.stencil.vectors, strict=True):
        wave_p = np.exp(-1j * points_pv @ vector_v) * atoms.get_volume() / len(points_pv)
        expected_bb = phi_bp * wave_p @ phi_bp.T
        for a, setup in enumerate(calc.setups):
            p_bi = states.P_ani[a][BANDS]
            expected_bb += np.exp(-1j * atoms.positions[a] @ vector_v) * p_bi @ setup.dO_ii @ p_bi.T
        assert abs(expected_bb).max() > 0.05
        assert z_bb[np.ix_(BANDS, BANDS)] == pytest.approx(expected_bb, abs=3e-6)
