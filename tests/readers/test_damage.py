"""A damaged copy of an input is refused, or gives the result of the original.

Every expected value here is the result of the undamaged file.

None of the formats has a checksum, so no reader can notice a number that is replaced by another
plausible one:

- Coefficients. Norms are checked to 1e-4, which leaves room for one coefficient to change by 0.01,
  or to change its sign. A WAVECAR's orbitals are not normalized, so there the room is larger.
- The last digits of a cell vector, a position or an occupation.
- An eigenvalue, which shows only in the Hamiltonian.
- A digit of a text file that becomes another digit.

So junk that is no number must be refused or change nothing, and junk that may pass for a number
must be refused or change little. Changed digits and signs are not tried.
"""

import re
import shutil
import struct

import numpy as np
import pytest
from write_wavecar import write_wavecar

import pmwf_mpi

# The input, and the file in it that is damaged if the input is a folder
TARGETS = {
    "qe xml": ("qe/si_spin.save", "data-file-schema.xml"),
    "qe dat": ("qe/si_spin.save", "wfcup2.dat"),
    "abinit netcdf": ("abinit/sic_ibzo_WFK.nc", ""),
    "abinit fortran": ("abinit/si_spin_fortrano_WFK", ""),
    "qe spinors": ("qe/triangle.save", "data-file-schema.xml"),
    "abinit spinors": ("abinit/triangleo_WFK", ""),
    "molden": ("nwchem/sih4_ecp_janpa.molden", ""),
    "wavecar": ("vasp", "WAVECAR"),
    "poscar": ("vasp", "POSCAR"),
    "gpw": ("gpaw", ""),
}

# Wherever these bytes land, they cover a whole double. They are NaN as a float, and no text.
NO_NUMBER = b"\xff" * 16
# Half a double: zeros, the largest integer, and text that overflows
HALF_NUMBERS = (bytes(4), b"\xff\xff\xff\x7f", b"9e99")
TRIALS = 12


@pytest.fixture(params=TARGETS)
def kind(request):
    return request.param


@pytest.fixture
def copy(kind, data, gpw, tmp_path):
    """A copy of the input, and the file in it to damage."""
    name, inner = TARGETS[kind]
    source = tmp_path / "input"
    if name == "vasp":
        write_wavecar(data / "qe/si_spin.save", source)
    elif name == "gpaw":
        shutil.copy(gpw("si_pw_reduced"), source)
    elif inner:
        shutil.copytree(data / name, source)
    else:
        shutil.copy(data / name, source)
    return source, source / inner


def outcome(path):
    """The numbers of a result that do not depend on the order of its orbitals."""
    result = pmwf_mpi.localize(path, accuracy=1e-3)
    numbers = list(result.charges)
    for channel in result.channels:
        numbers += [channel.value, *np.sort(channel.spreads)]
    return np.array(numbers)


def assert_refused_or_unchanged(kind, copy, junks, rng, tolerance):
    source, target = copy
    expected = outcome(source)
    whole = target.read_bytes()
    refused = 0
    for junk in junks:
        # The cube favours the header, which a .gpw file has at its end.
        last = len(whole) - len(junk)
        place = int(last * rng.random() ** 3)
        if kind == "gpw":
            place = last - place
        target.write_bytes(whole[:place] + junk + whole[place + len(junk) :])
        try:
            found = outcome(source)
        except pmwf_mpi.InputError as error:
            assert str(source) in str(error)
            refused += 1
        else:
            assert found == pytest.approx(expected, abs=tolerance), f"{junk} at byte {place}"
    assert refused > 0  # or the damage has missed all that is read


def test_truncated(kind, copy):
    source, target = copy
    whole = target.read_bytes()
    longest = 0.8
    if kind == "molden":
        longest = 0.25  # cut among its empty orbitals, it has lost nothing that matters
    for fraction in np.random.default_rng(0).uniform(0, longest, 12):
        target.write_bytes(whole[: int(fraction * len(whole))])
        with pytest.raises(pmwf_mpi.InputError, match=re.escape(str(source))):
            outcome(source)


@pytest.mark.filterwarnings("ignore")
def test_junk_that_is_no_number(kind, copy):
    rng = np.random.default_rng(1)
    assert_refused_or_unchanged(kind, copy, [NO_NUMBER] * TRIALS, rng, tolerance=1e-10)


@pytest.mark.filterwarnings("ignore")
def test_junk_that_may_pass_for_a_number(kind, copy):
    rng = np.random.default_rng(2)
    junks = [*HALF_NUMBERS, rng.bytes(4)] * (TRIALS // 4)
    # One coefficient that is off by 0.01, in one of many orbitals, moves the result by less.
    assert_refused_or_unchanged(kind, copy, junks, rng, tolerance=0.01)


@pytest.mark.parametrize(
    "numbers, cause",
    [
        # The irreducible points of an fcc lattice's 2×2×2 mesh, and their weights
        ((0.5, 0, 0, 0.5, 0.5, 0), "istwfk"),
        ((1 / 8, 4 / 8, 3 / 8), "weights"),
    ],
)
def test_zeros_that_leave_a_smaller_mesh(data, tmp_path, numbers, cause):
    """With the first number zeroed, the norms hold and the other k-points still make a mesh."""
    whole = (data / "abinit/si_spin_fortrano_WFK").read_bytes()
    place = whole.index(struct.pack(f"<{len(numbers)}d", *numbers))
    (tmp_path / "WFK").write_bytes(whole[:place] + bytes(8) + whole[place + 8 :])
    with pytest.raises(pmwf_mpi.InputError, match=cause):
        outcome(tmp_path / "WFK")


def test_a_lost_first_orbital(data, tmp_path):
    """The other orbitals would pass for those of a dication."""
    text = (data / "nwchem/sih4_ecp_janpa.molden").read_text()
    (tmp_path / "molden").write_text(re.sub(r"(Occup=.*\n) ", r"\1?", text, count=1))
    with pytest.raises(pmwf_mpi.InputError, match="first orbital"):
        outcome(tmp_path / "molden")
