"""The report, in a real browser."""

import re
import shutil

import numpy as np
import pytest
from browser import in_browser
from launch import pmwf, python

import pmwf_mpi

CLICKS = """
const data = (selector) => ({ ...document.querySelector(selector + " canvas").dataset });
const all = (selector) => [...document.querySelectorAll(selector)];
const column = (n) => all("#orbitals tbody tr").map((row) => row.cells[n].innerText);
const found = { gallery: all("[data-orbital] canvas").map((c) => +c.dataset.faces) };
const spread = document.querySelectorAll("#orbitals th")[6];
spread.click();
found.rising = column(6);
spread.click();
found.falling = column(6);
document.querySelector("#orbitals tbody td").click();
found.caption = document.querySelector("#chosen figcaption").innerText;
found.usual = data("#chosen");
const range = document.getElementById("isovalue");
range.value = 1.5;
range.dispatchEvent(new Event("input"));
document.querySelector("#chosen canvas").dispatchEvent(new WheelEvent("wheel", { deltaY: -200 }));
found.changed = data("#chosen");
found.structure = data("#structure");
found.atoms = document.querySelector("#atoms tbody").innerText;
found.hidden = all("html, .scroll").map((box) => box.scrollWidth - box.clientWidth);
return found;
"""


@pytest.fixture(scope="module")
def reported(gpw, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    source = shutil.copy(gpw("ethylene"), folder / "<img src=x onerror=alert(1)>$table.gpw")
    pmwf_mpi.localize(source, folder)
    assert pmwf("report", folder, "--png", ranks=2).returncode == 0
    return folder, (folder / "report.html").read_text()


def test_report_is_escaped_and_self_contained(reported):
    folder, html = reported
    assert "<img" not in html and "&lt;img" in html
    assert not re.search(r"""(src|href)=["']?http""", html)
    # The signature is from the PNG specification.
    assert (folder / "gallery.png").read_bytes().startswith(b"\x89PNG")


def test_clicks(reported, tmp_path):
    """Ethylene has three kinds, six atoms, five sticks and six centres. Its π bond is widest."""
    found = in_browser(reported[1], CLICKS, tmp_path)
    assert len(found["gallery"]) == 3 and min(found["gallery"]) > 100
    assert found["rising"] == sorted(found["rising"], key=float) == found["falling"][::-1]
    assert found["caption"].startswith("pi C-C") and "fitted" not in found["caption"]
    assert 0 < int(found["changed"]["faces"]) < int(found["usual"]["faces"])
    assert float(found["changed"]["zoom"]) > float(found["usual"]["zoom"])
    assert (found["structure"]["balls"], found["structure"]["sticks"]) == ("12", "5")
    charges = [float(line.split()[2]) for line in found["atoms"].strip().splitlines()]
    assert charges == pytest.approx(pmwf_mpi.load(reported[0]).charges, abs=1e-3)
    assert not any(found["hidden"])


def test_a_fit_stands_in_for_an_orbital(reported, tmp_path):
    """Without its input the page has fits, which must look like the orbitals on the grid."""
    result = pmwf_mpi.load(reported[0])
    volumes = [result.orbital(n) for n in range(6)]
    result.provenance = type(result.provenance)(**vars(result.provenance) | {"input_path": None})
    (page,) = pmwf_mpi.write_report(result, tmp_path / "fits.html")
    points = []
    expected = []
    for volume, centre in zip(volumes, result.channel().centres, strict=True):
        index = np.argwhere(abs(volume.values) > volume.isovalue / 2)[::5]
        points.append((volume.origin + index @ volume.axes - centre).tolist())
        expected.append(volume.values[tuple(index.T)])
    script = f"""return {points}.map((some, n) => some.map((point) => {{
        const {{ sites, parts }} = orbitals["0-" + n];
        return fitAt(point, sites, unpacked(parts[0], Int16Array));
    }}));"""
    for fit, true in zip(in_browser(page.read_text(), script, tmp_path), expected, strict=True):
        assert fit @ true > 0.95 * np.linalg.norm(fit) * np.linalg.norm(true)


def test_no_sticks_join_cations(gpw, localized, tmp_path):
    """In rock salt, each stick joins unlike atoms, and so is half a lattice constant long."""
    (page,) = pmwf_mpi.write_report(localized("polar_oxide"), tmp_path / "oxide.html")
    script = """return chosen.atoms.filter(({ points }) => points.length > 1)
        .map(({ points }) => Math.hypot(...minus(...points)) / (1 - 2 * STICK_GAP));"""
    lengths = in_browser(page.read_text(), script, tmp_path)
    assert lengths and max(lengths) < 4.21 / 2 + 0.15


def test_the_report_needs_no_extra(data, tmp_path):
    script = tmp_path / "bare.py"
    script.write_text(
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['skimage', 'gpaw']))\n"
        "import pmwf_mpi\n"
        "pmwf_mpi.write_report(pmwf_mpi.localize(sys.argv[1]), 'page.html')\n"
    )
    python(script, data / "qe/si_ibz.save", cwd=tmp_path, check=True)
    assert "sigma Si-Si" in (tmp_path / "page.html").read_text()
