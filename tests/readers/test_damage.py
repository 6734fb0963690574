"""Damaged copies give an InputError or orbitals that pass their checks, and nothing else."""

import re
import shutil
from contextlib import suppress

import numpy as np
import pytest
from stages import planned
from write_wavecar import write_wavecar

import pmwf_mpi

TARGETS = {
    "qe xml": ("qe/si_spin.save", "data-file-schema.xml"),
    "qe dat": ("qe/si_spin.save", "wfcup2.dat"),
    "abinit netcdf": ("abinit/sic_ibzo_WFK.nc", None),
    "abinit fortran": ("abinit/si_spin_fortrano_WFK", None),
    "molden": ("nwchem/sih4_ecp_janpa.molden", None),
    "wavecar": ("vasp", "WAVECAR"),
    "poscar": ("vasp", "POSCAR"),
    "gpw": ("gpaw", None),
}


def copy_of(kind, data, gpw, folder):
    name, inner = TARGETS[kind]
    if name == "vasp":
        source = write_wavecar(data / "qe/si_spin.save", folder).parent
    else:
        original = gpw("si_pw_reduced") if name == "gpaw" else data / name
        source = (shutil.copytree if inner else shutil.copy)(original, folder / "input")
    return source, source / inner if inner else source


@pytest.mark.parametrize("kind", TARGETS)
def test_truncated(data, gpw, tmp_path, kind):
    source, target = copy_of(kind, data, gpw, tmp_path)
    whole = target.read_bytes()
    # A Molden file that is cut among its empty orbitals has lost nothing that matters.
    for fraction in np.random.default_rng(0).uniform(0, 0.25 if kind == "molden" else 0.8, 12):
        target.write_bytes(whole[: int(fraction * len(whole))])
        with pytest.raises(pmwf_mpi.InputError, match=re.escape(str(tmp_path))):
            planned(source)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", TARGETS)
def test_corrupted(data, gpw, tmp_path, kind):
    source, target = copy_of(kind, data, gpw, tmp_path)
    whole, rng, passed = target.read_bytes(), np.random.default_rng(1), 0
    for _ in range(40):
        damaged = bytearray(whole)
        for _ in range(rng.integers(1, 4)):
            place = int(len(whole) * rng.random() ** 3)  # mostly in the header
            place = len(whole) - 1 - place if kind == "gpw" else place
            junk = rng.choice([rng.bytes(4), b"\xff\xff\xff\x7f", b"9e99", bytes(4)], 1)[0].ljust(
                4, b"\0"
            )
            damaged[place : place + 4] = junk
        target.write_bytes(damaged)
        with suppress(pmwf_mpi.InputError):
            planned(source)
            passed += 1
    assert passed < 40
