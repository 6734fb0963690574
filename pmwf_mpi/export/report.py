"""One HTML file, which needs no network."""

import json
from collections import Counter
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.chemistry import formula, shown_kind
from pmwf_mpi.export.fields import Record, fitted_fields, structure
from pmwf_mpi.export.figures import overview_svg
from pmwf_mpi.export.table import UNITS, oxidation_text, shown_columns, shown_rows
from pmwf_mpi.result import Channel, Result

# Four rows of pictures in the report.
MOST_KINDS = 12
# A notebook shows this many rows of each spin.
NOTEBOOK_ROWS = 200
SCRIPTS = ("fields.js", "viewer.js", "page.js")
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


def orbital_title(channel: Channel, n: int) -> str:
    return f"{shown_kind(channel.labels[n])} (orbital {n}, spin {channel.spin})"


def table_html(result: Result) -> str:
    """The bond table alone, for a notebook."""
    caption = f"{formula(result.atoms.symbols)}, {result.status}"
    rows = []
    for channel in result.channels:
        rows += shown_rows(result, channel, TABLE_DECIMALS)[:NOTEBOOK_ROWS]
        if channel.orbitals > NOTEBOOK_ROWS:
            caption += f"; the first {NOTEBOOK_ROWS} of {channel.orbitals} of spin {channel.spin}"
    return f"<table><caption>{escape(caption)}</caption>{_header(result)}{_rows(rows)}</table>"


def report_html(
    result: Result,
    shown: list[tuple[int, int]],
    sampled: dict[tuple[int, int], Record],
    notes: list[str],
) -> str:
    """Orbitals go by spin and number. `notes` are warnings beyond the result's own."""
    rows = []
    orbitals = {}
    for channel in result.channels:
        if not channel.orbitals:
            continue
        rows += shown_rows(result, channel, TABLE_DECIMALS)
        for n, fitted in enumerate(fitted_fields(result, channel)):
            centre = channel.centres[n].round(TABLE_DECIMALS).tolist()
            field = sampled.get((channel.spin, n), fitted)
            orbitals[f"{channel.spin}-{n}"] = field | {"centre": centre}
    data = {"structure": structure(result.atoms), "orbitals": orbitals}
    return Template(_resource("report.html")).substitute(
        title=escape(formula(result.atoms.symbols)),
        facts=_rows(_facts(result)),
        warnings=_warnings(result.warnings + notes),
        caveats=_warnings(result.caveats),
        overview=overview_svg(result),
        gallery="\n".join(_canvas(result.channel(spin), n) for spin, n in shown),
        header=_header(result),
        table=_rows(rows),
        atoms=_rows(_atom_rows(result)),
        data=json.dumps(data, separators=(",", ":")),
        scripts="\n".join(map(_resource, SCRIPTS)),
    )


def _header(result: Result) -> str:
    columns = shown_columns(result.channel())
    return _rows([[name + f" ({UNITS.get(name)})" * (name in UNITS) for name in columns]], "th")


def _atom_rows(result: Result) -> list[list[str]]:
    moment_a = result.moments
    if not len(moment_a):  # the result is from a release that had none
        moment_a = np.full(len(result.atoms), np.nan)
    rows = []
    state_a = result.oxidation_states
    for atom, symbol in enumerate(result.atoms.symbols):
        numbers = (result.charges[atom], moment_a[atom])
        texts = [f"{number:+z.{TABLE_DECIMALS}f}".replace("+nan", "") for number in numbers]
        if len(result.moment_vectors) and texts[1]:
            parts = (f"{part:+z.{TABLE_DECIMALS}f}" for part in result.moment_vectors[atom])
            texts[1] += f" ({', '.join(parts)})"
        state = oxidation_text(state_a[atom]) * result.provenance.all_occupied
        rows.append([str(atom), symbol, *texts, state])
    return rows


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
    if provenance.n_components == 2:
        facts.append(["spinors", "surfaces and isovalues are those of √density"])
    for channel in result.channels:
        facts.append([f"spin {channel.spin}", _outcome(channel)])
    return facts


def _outcome(channel: Channel) -> str:
    if not channel.orbitals:
        return "no orbitals"
    kinds = ", ".join(f"{count} {shown_kind(kind)}" for kind, count in channel.kinds.items())
    return f"value {channel.value:.6f} after {channel.iterations} iterations; {kinds}"


def _rows(rows: list[list[str]], tag: str = "td") -> str:
    lines = []
    for row in rows:
        cells = "".join(f"<{tag}>{escape(cell)}" for cell in row)
        lines.append(f"<tr>{cells}")
    return "\n".join(lines)


def _canvas(channel: Channel, n: int) -> str:
    caption = f"<figcaption>{escape(orbital_title(channel, n))}</figcaption>"
    return f'<figure data-orbital="{channel.spin}-{n}"><canvas></canvas>{caption}</figure>'
