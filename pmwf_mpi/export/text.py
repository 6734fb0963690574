"""A result as text, for the log and for `print`."""

import io
from collections import Counter

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.log import Log
from pmwf_mpi.crystal.chemistry import formula, shown_kind
from pmwf_mpi.export.table import UNITS, oxidation_text, shown_columns, shown_rows
from pmwf_mpi.result import Channel, Result

# A channel with more orbitals is listed in bonds.csv alone.
LONGEST_TABLE = 80
DECIMALS = 3
# The least widths of the table's columns.
KIND_WIDTH = 16
NUMBER_WIDTH = 8


def result_text(result: Result) -> str:
    stream = io.StringIO()
    log = Log(stream)
    log(f"{formula(result.atoms.symbols)}, {result.status}")
    log_orbitals(log, result)
    return stream.getvalue().rstrip()


def log_orbitals(log: Log, result: Result) -> None:
    if result.status == "stopped":
        return
    for channel in result.channels:
        _log_channel(log, result, channel)
    log()
    for text in result.caveats:
        log(f"warning: {text}")
    _log_by_element(log, result, "charge", result.charges, "e")
    if result.provenance.filling == 1 and len(result.moments):
        _log_by_element(log, result, "moment", result.moments, "μB")
    if len(result.moment_vectors):
        total = ", ".join(f"{part:+z.4f}" for part in np.nansum(result.moment_vectors, axis=0))
        log.item("moment", f"({total}) μB in all")
    if result.provenance.all_occupied:
        log.item("oxidation", _oxidation_states(result))


def _oxidation_states(result: Result) -> str:
    """For example "Fe +2 (1), +3 (2); O -2"."""
    state_a = result.oxidation_states
    parts = []
    for symbol, atoms in sorted(result.atoms.symbols.indices().items()):
        counts = Counter(map(oxidation_text, np.sort(state_a[atoms])))
        texts = [text + f" ({count})" * (len(counts) > 1) for text, count in counts.items()]
        parts.append(f"{symbol} {', '.join(texts)}")
    return "; ".join(parts)


def _log_by_element(log: Log, result: Result, name: str, value_a: Array, unit: str) -> None:
    for symbol, atoms in sorted(result.atoms.symbols.indices().items()):
        known = value_a[atoms][~np.isnan(value_a[atoms])]
        if len(known):
            extent = f"{known.min():+z.4f} to {known.max():+z.4f}"
            log.item(f"{name} {symbol}", f"{known.mean():+z.4f} {unit} ({extent})")


def _log_table(log: Log, rows: list[list[str]]) -> None:
    """Columns widen for long kinds and for the energies of cores."""
    _, _, kind_width, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    kind_width = max(kind_width, KIND_WIDTH)
    widths = [max(width + 1, NUMBER_WIDTH) for width in widths]
    for _, orbital, kind, *numbers, atoms in rows:
        cells = "".join(map(str.rjust, numbers, widths))
        log(f"{orbital:>7} {kind:<{kind_width}}{cells}  {atoms}".rstrip())


def _log_channel(log: Log, result: Result, channel: Channel) -> None:
    log(f"\nspin {channel.spin}: {channel.orbitals} orbital(s), {channel.iterations} iteration(s)")
    if not channel.orbitals:
        return
    if channel.orbitals <= LONGEST_TABLE:
        columns = shown_columns(channel)
        units = [UNITS.get(column, "") for column in columns]
        _log_table(log, [columns, units, *shown_rows(result, channel, DECIMALS)])
    spread_n = channel.spreads
    log.item(
        "kinds", ", ".join(f"{count} {shown_kind(kind)}" for kind, count in channel.kinds.items())
    )
    log.item(
        "spread", f"{spread_n.sum():.4f} Å² in all, {spread_n.min():.4f} to {spread_n.max():.4f}"
    )
    log.item("values", ", ".join(f"{name} {value:.6f}" for name, value in channel.values.items()))
    if channel.interpolation_error is not None:
        error = 1000 * channel.interpolation_error
        log.item("bands", f"interpolated to about {error:.1f} meV in the frozen window")
