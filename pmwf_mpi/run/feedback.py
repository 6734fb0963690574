"""The opening and the closing tables of the log."""

import warnings

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import PmwfWarning
from pmwf_mpi.common.log import Log, size_text
from pmwf_mpi.common.version import __version__
from pmwf_mpi.export.table import shown_columns, shown_rows
from pmwf_mpi.orbitals.audit import count_electrons
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.result import Channel, Result
from pmwf_mpi.run.plan import Plan

# A channel with more orbitals is listed in bonds.csv alone.
LONGEST_TABLE = 80
DECIMALS = 3
# The least widths of the table's columns.
KIND_WIDTH = 16
NUMBER_WIDTH = 8


def log_input(log: Log, orbitals: BlochOrbitals) -> None:
    atoms = orbitals.atoms
    axes = "".join(axis for axis, wraps in zip("abc", atoms.pbc, strict=True) if wraps)
    n_bands = orbitals.eigenvalues.shape[2]
    electrons = count_electrons(orbitals)
    log.item("input", f"{orbitals.name} ({orbitals.description})")
    log.item("atoms", f"{atoms.get_chemical_formula()}, periodic along {axes or 'no axis'}")
    log.item("k-points", orbitals.mesh)
    log.item("bands", f"{n_bands} in each of {orbitals.n_spins} spin(s), {electrons:.6g} electrons")


def log_settings(log: Log, plan: Plan, threads: int) -> None:
    identity = plan.identity
    n_k_groups, n_atom_groups = plan.processes.shape
    groups = f"{n_k_groups} k-group(s) x {n_atom_groups} atom-group(s)"
    log(f"pmwf {__version__}")
    log_input(log, plan.orbitals)
    datasets = plan.orbitals.datasets
    if datasets is not None:
        names = ", ".join(dict.fromkeys(member.path.name for member in datasets.members))
        log.item("datasets", f"{names}; orthonormal to {plan.orbitals.overlap_error:.0e}")
    if plan.entangled is not None:
        log.item("shells", f"{plan.entangled}; windows count from {plan.entangled.zero:.3f} eV")
    log.item("objective", f"{identity.objective}, p = {identity.exponent:g}")
    log.item("weight", f"{identity.weight}, gamma {identity.gamma}, cut-off {identity.cutoff:g}")
    log.item("start", f"{identity.guess}, seed {identity.seed}")
    log.item("precision", f"accuracy {identity.accuracy:g}, tolerance {plan.numerics.tolerance:g}")
    log.item("numerics", plan.numerics)
    log.item("grid", f"{groups}, {threads} thread(s) a rank")
    log.item("memory", f"{size_text(plan.budget)} a rank for blocks")
    for text in plan.warnings:
        log.warn(text)


def log_result(log: Log, result: Result) -> None:
    if result.status != "stopped":
        for channel in result.channels:
            _log_channel(log, result, channel)
        log()
        for text in result.caveats:
            log(f"warning: {text}")
        _log_by_element(log, result, "charge", result.charges)
        if result.provenance.n_spins == 2 and len(result.moments):
            _log_by_element(log, result, "moment", result.moments)
    log.item("seconds", ", ".join(f"{stage} {time:.1f}" for stage, time in result.seconds.items()))
    log.item("status", result.status)


def warn_caller(log: Log, result: Result, printed: bool) -> None:
    """Pass the warnings on to Python; if the log has `printed` them, only the serious ones."""
    texts = [text for text in result.warnings if text in log.serious or not printed]
    if result.status == "stopped":
        texts.append("the run was stopped, and has no orbitals yet. The same call continues it.")
    elif result.status != "converged" and printed:
        texts.append("the run has not converged.")
    for text in texts:
        warnings.warn(text, PmwfWarning, stacklevel=3)


def _log_by_element(log: Log, result: Result, name: str, value_a: Array) -> None:
    for symbol, atoms in sorted(result.atoms.symbols.indices().items()):
        known = value_a[atoms][~np.isnan(value_a[atoms])]
        if len(known):
            extent = f"{known.min():+z.4f} to {known.max():+z.4f}"
            log.item(f"{name} {symbol}", f"{known.mean():+z.4f} ({extent})")


def _log_table(log: Log, rows: list[list[str]]) -> None:
    """Columns widen for long kinds and for the energies of cores."""
    _, _, kind_width, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    kind_width = max(kind_width, KIND_WIDTH)
    widths = [max(width + 1, NUMBER_WIDTH) for width in widths]
    for _, orbital, kind, *numbers, atoms in rows:
        cells = "".join(map(str.rjust, numbers, widths))
        log(f"{orbital:>7} {kind:<{kind_width}}{cells}  {atoms}")


def _log_channel(log: Log, result: Result, channel: Channel) -> None:
    log(f"\nspin {channel.spin}: {channel.orbitals} orbital(s), {channel.iterations} iteration(s)")
    if not channel.orbitals:
        return
    if channel.orbitals <= LONGEST_TABLE:
        _log_table(log, [shown_columns(channel), *shown_rows(result, channel, DECIMALS)])
    spread_n = channel.spreads
    log.item("kinds", ", ".join(f"{count} {kind}" for kind, count in channel.kinds.items()))
    log.item("spread", f"{spread_n.sum():.4f} in all, {spread_n.min():.4f} to {spread_n.max():.4f}")
    log.item("values", ", ".join(f"{name} {value:.6f}" for name, value in channel.values.items()))
    if channel.interpolation_error is not None:
        error = 1000 * channel.interpolation_error
        log.item("bands", f"interpolated to about {error:.1f} meV in the frozen window")
