"""Plots, drawn without a display."""

import io
import re
import struct
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmwf_mpi.common.arrays import Array, ceil_div
from pmwf_mpi.common.atomic import replacing
from pmwf_mpi.common.authorship import foreign_file, head, is_vacant
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.export.scene import Scene, projected
from pmwf_mpi.result import Channel, Result

# Width and height in inches. The overview, and a full row of the gallery, span a page.
OVERVIEW_SIZE = (10, 3.2)
BANDS_SIZE = (6, 4.5)
# eV shown around a frozen window; bands far above it mean nothing.
BELOW_WINDOW = 1
ABOVE_WINDOW = 8
PICTURE_WIDTH = 3.2
PICTURE_HEIGHT = 2.6
GALLERY_COLUMNS = 4
DOTS_PER_INCH = 150

SOFTWARE = "pmwf, with Matplotlib"
# A PNG file's width and height, and the name of the program that wrote it.
PNG_HEAD = re.compile(rb"(?s)\x89PNG.{8}IHDR(.{8}).*?tEXtSoftware\0(pmwf|Matplotlib)")
# The first release did not sign its pictures, which are known by their resolution, 5906 dots a
# metre, and by their size in pixels.
UNSIGNED_RESOLUTION = b"pHYs" + struct.pack(">II", 5906, 5906)
UNSIGNED_BANDS = (900, 675)
UNSIGNED_WIDTHS = (480, 960, 1440, 1920)
UNSIGNED_ROW = 390

# A logarithmic axis cannot show a gradient of zero.
SMALLEST_GRADIENT = 1e-16
# The histogram reaches beyond the spreads, by a fraction and by a constant (Å²), so that equal
# spreads still give a visible bar.
RELATIVE_MARGIN = 0.1
ABSOLUTE_MARGIN = 0.01
SPREAD_BINS = 30


class PathAxis(NamedTuple):
    """The distances along a band path, and the places and names of its special points."""

    distances_k: Array
    ticks: Array
    names: list[str]


def require_plotting(*modules: str) -> None:
    for name in modules:
        if find_spec(name) is None:
            raise InputError(f"this needs {name}. Install pmwf_mpi with its `plot` extra.")


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_png(path: Path, figure: Any) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi=DOTS_PER_INCH, metadata={"Software": SOFTWARE})


def check_png_replaceable(path: Path) -> None:
    if not (is_vacant(path) or _is_our_png(head(path) or b"")):
        raise foreign_file(path)


def _is_our_png(start: bytes) -> bool:
    match = PNG_HEAD.match(start)
    if match is None:
        return False
    if match[2] == b"pmwf":
        return True
    width, height = struct.unpack(">II", match[1])
    one_row = width in UNSIGNED_WIDTHS and height == UNSIGNED_ROW
    full_rows = width == max(UNSIGNED_WIDTHS) and height % UNSIGNED_ROW == 0
    size_fits = one_row or full_rows or (width, height) == UNSIGNED_BANDS
    return size_fits and UNSIGNED_RESOLUTION in start


def overview_svg(result: Result) -> str:
    """Convergence, and the distribution of spreads."""
    figure = new_figure(*OVERVIEW_SIZE)
    value_axes, gradient_axes, spread_axes = figure.subplots(1, 3)
    channels = [channel for channel in result.channels if channel.orbitals]
    for channel in channels:
        values_x = channel.trace[:, 0]
        gradients_x = np.maximum(channel.trace[:, 1], SMALLEST_GRADIENT)
        value_axes.plot(values_x, ".-", label=f"spin {channel.spin}")
        gradient_axes.semilogy(gradients_x, ".-")
    if channels:
        _plot_spreads(spread_axes, channels)
        value_axes.legend()
    value_axes.set(xlabel="iteration", ylabel=result.channels[0].objective)
    gradient_axes.set(xlabel="iteration", ylabel="gradient")
    spread_axes.set(xlabel="spread (Å²)", ylabel="orbitals")
    return _inline_svg(figure)


def _plot_spreads(axes: Any, channels: list[Channel]) -> None:
    spreads_sn = [channel.spreads for channel in channels]
    spreads_n = np.concatenate(spreads_sn)
    low = (1 - RELATIVE_MARGIN) * spreads_n.min() - ABSOLUTE_MARGIN
    high = (1 + RELATIVE_MARGIN) * spreads_n.max() + ABSOLUTE_MARGIN
    axes.hist(spreads_sn, bins=SPREAD_BINS, range=(low, high), stacked=True)


def _inline_svg(figure: Any) -> str:
    """The <svg> element alone, without the XML header and the metadata."""
    file = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(file, format="svg", metadata=no_metadata)
    text = file.getvalue()
    return text[text.index("<svg") :]


def gallery_figure(scenes: list[Scene]) -> Any:
    from matplotlib.collections import PolyCollection

    places = max(len(scenes), 1)
    columns = min(places, GALLERY_COLUMNS)
    rows = ceil_div(places, columns)
    figure = new_figure(PICTURE_WIDTH * columns, PICTURE_HEIGHT * rows)
    for place, scene in enumerate(scenes, start=1):
        corners_tpv, colours_tx = projected(scene.parts)
        polygons = PolyCollection(list(corners_tpv), facecolors=colours_tx, lw=0, antialiased=False)
        axes = figure.add_subplot(rows, columns, place)
        axes.add_collection(polygons)
        axes.autoscale_view()
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_title(scene.title, fontsize=9)
        axes.set_axis_off()
    return figure


@dataclass
class BandMarks:
    """What is drawn beside the bands. `direct` has places on the path, and energies [s, x, b]."""

    fermi_level: float | None
    frozen_windows: list[list[float] | None]
    direct: tuple[Array, Array] | None


def bands_figure(axis: PathAxis, energies_skb: dict[int, Array], marks: BandMarks) -> Any:
    figure = new_figure(*BANDS_SIZE)
    axes = figure.subplots()
    for spin, energies_kb in energies_skb.items():
        lines = axes.plot(axis.distances_k, energies_kb, color=f"C{spin}", lw=1)
        lines[0].set_label(f"spin {spin}")
    axes.set_ylim(axes.get_ylim())  # the marks must not widen the range
    _draw_marks(axes, marks, list(energies_skb))
    labels = _tick_labels(axis)
    axes.set_xticks(list(labels), list(labels.values()))
    axes.set(ylabel="energy (eV)", xmargin=0)
    axes.grid(axis="x")
    if len(axes.get_legend_handles_labels()[1]) > 1:
        axes.legend(fontsize="small", loc="upper right")
    return figure


def _draw_marks(axes: Any, marks: BandMarks, spins: list[int]) -> None:
    windows = np.array([window for window in marks.frozen_windows if window is not None])
    if len(windows):
        low = windows[:, 0].min()
        high = windows[:, 1].max()
        axes.axhspan(low, high, color="0.92", zorder=0, label="frozen window")
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, low - BELOW_WINDOW), min(top, high + ABOVE_WINDOW))
    if marks.fermi_level is not None:
        axes.axhline(marks.fermi_level, color="k", ls="--", lw=0.8, label="Fermi level")
    if marks.direct is not None:
        distance_x, energies_sxb = marks.direct
        dots = axes.plot(distance_x, np.hstack(list(energies_sxb[spins])), "k.", ms=2.5)
        dots[0].set_label("DFT")


def _tick_labels(axis: PathAxis) -> dict[float, str]:
    """Where the path jumps, two special points share a tick, as in "K|U"."""
    names_at: dict[float, list[str]] = {}
    for tick, name in zip(axis.ticks, axis.names, strict=True):
        if name == "G":
            name = "Γ"
        names_at.setdefault(tick, []).append(name)
    return {tick: "|".join(names) for tick, names in names_at.items()}
