"""One HTML file, which needs no network."""

import json
from collections import Counter
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.export.figures import overview_svg
from pmwf_mpi.export.scene import Scene
from pmwf_mpi.export.table import shown_columns, shown_rows
from pmwf_mpi.result import Channel, Result

# Four rows of pictures in the report.
MOST_KINDS = 12
# Coordinates are written as whole numbers of 0.005 Å, to keep the file small.
STEPS_PER_ANGSTROM = 200
COLOUR_DECIMALS = 2
TABLE_DECIMALS = 3


def one_of_each_kind(channel: Channel) -> Array:
    """For each of the commonest kinds, the orbital of median spread."""
    labels_n = np.array(channel.labels)
    chosen = []
    for kind, count in Counter(channel.kinds).most_common(MOST_KINDS):
        members_n = np.flatnonzero(labels_n == kind)
        by_spread_n = members_n[np.argsort(channel.spreads[members_n])]
        chosen.append(by_spread_n[count // 2])
    return np.array(sorted(chosen), int)


def report_html(result: Result, scenes: list[Scene], notes: list[str]) -> str:
    """`notes` are warnings beyond the result's own."""
    tables = [_rows(shown_rows(result, channel, TABLE_DECIMALS)) for channel in result.channels]
    scene_data = [_scene_data(scene) for scene in scenes]
    return Template(_resource("report.html")).substitute(
        title=escape(result.atoms.get_chemical_formula()),
        facts=_rows(_facts(result)),
        warnings=_warnings(result.warnings + notes),
        caveats=_warnings(result.caveats),
        overview=overview_svg(result),
        gallery="\n".join(_canvas(scene) for scene in scenes),
        header=_rows([shown_columns(result.channel())], "th"),
        table="\n".join(tables),
        scenes=json.dumps(scene_data, separators=(",", ":")),
        viewer=_resource("viewer.js"),
    )


def _warnings(texts: list[str]) -> str:
    return "".join(f"<p class=warning>{escape(text)}</p>" for text in texts)


def _resource(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def _facts(result: Result) -> list[list[str]]:
    provenance = result.provenance
    source = provenance.input_path or "in memory"
    facts = [
        ["input", f"{source} ({provenance.code})"],
        ["status", result.status],
        ["k-points", str(result.mesh)],
        ["objective", provenance.identity.objective],
        ["weight", provenance.identity.weight],
        ["gamma", provenance.identity.gamma],
    ]
    for channel in result.channels:
        facts.append([f"spin {channel.spin}", _outcome(channel)])
    return facts


def _outcome(channel: Channel) -> str:
    if not channel.orbitals:
        return "no orbitals"
    kinds = ", ".join(f"{count} {kind}" for kind, count in channel.kinds.items())
    return f"value {channel.value:.6f} after {channel.iterations} iterations; {kinds}"


def _rows(rows: list[list[str]], tag: str = "td") -> str:
    lines = []
    for row in rows:
        cells = "".join(f"<{tag}>{escape(cell)}" for cell in row)
        lines.append(f"<tr>{cells}")
    return "\n".join(lines)


def _canvas(scene: Scene) -> str:
    return f"<figure><canvas></canvas><figcaption>{escape(scene.title)}</figcaption></figure>"


def _scene_data(scene: Scene) -> list[dict[str, list[float]]]:
    """The parts as viewer.js takes them."""
    parts = []
    for part in scene.parts:
        steps_pv = np.round(STEPS_PER_ANGSTROM * part.vertices_pv).astype(int)
        parts.append(
            {
                "vertices": steps_pv.ravel().tolist(),
                "faces": part.faces_tp.ravel().tolist(),
                "colour": np.round(part.colour, COLOUR_DECIMALS).tolist(),
            }
        )
    return parts
