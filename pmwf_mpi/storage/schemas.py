"""What each version of result.h5, the checkpoints and run.json holds. docs/formats.md explains it.

The tables of a released version never change, except to gain a field with a default. The block
files' table is in charges/store.py.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.schema import Field, Schema
from pmwf_mpi.result import Identity, Provenance

IDENTITY_1 = Schema(
    Field("objective", "objective"),
    Field("weight", "weight"),
    Field("cutoff", "cutoff"),
    Field("exponent", "exponent"),
    Field("accuracy", "accuracy"),
    Field("seed", "seed"),
    Field("input", "fingerprint"),
    Field("gamma", "gamma"),
    Field("valence", "valence"),
    Field("atoms", "region"),
    Field("spin", "spin"),
    Field("bands", "bands"),
    Field("guess", "guess"),
    Field("frozen_core", "frozen_core", default=lambda: False),
    Field("charge", "charge", default=lambda: None),
    Field("empty_bands", "empty_bands", default=lambda: None),
    Field("datasets", "datasets", default=lambda: None),
    Field("shells", "shells", default=lambda: None),
    Field("frozen_window", "frozen_window", default=lambda: None),
    Field("outer_window", "outer_window", default=lambda: None),
    Field("spin_orbit", "spin_orbit", default=lambda: False),
    Field("spin_axis", "spin_axis", default=lambda: None),
)


def identity_record(identity: Identity) -> dict[str, Any]:
    """The identity under its stored keys, which are the options' names.

    Fields at their defaults are left out, so that the block files of older runs keep their names.
    """
    record = IDENTITY_1.pack(identity)
    for field in IDENTITY_1.fields:
        if field.default is not None and record[field.key] == field.default():
            del record[field.key]
    return record


def read_identity(record: dict[str, Any]) -> Identity:
    return Identity(**IDENTITY_1.unpack(record))


PROVENANCE_1 = Schema(
    Field("identity", "identity", read=read_identity, write=identity_record),
    Field("input", "input_path"),
    Field("code", "code"),
    Field("spins", "n_spins"),
    Field("all_occupied", "all_occupied"),
    Field("version", "version"),
    Field("grid", "process_grid"),
    Field("work", "work"),
    Field("fractional", "fractional", default=float),
    Field("components", "n_components", default=lambda: 1),
)


def _read_provenance(record: dict[str, Any]) -> Provenance:
    return Provenance(**PROVENANCE_1.unpack(record))


def _no_array() -> Array:
    return np.zeros(0)


RESULT_1 = Schema(
    Field("status", "status"),
    Field("charges", "charges"),
    Field("valence", "valence"),
    Field("warnings", "warnings"),
    Field("seconds", "seconds"),
    Field("ranks", "ranks"),
    Field("about", "provenance", read=_read_provenance, write=PROVENANCE_1.pack),
    Field("moments", "moments", default=_no_array),
    Field("fermi_level", "fermi_level", default=lambda: None),
    Field("moment_vectors", "moment_vectors", default=_no_array),
)

ATOMS_1 = Schema(
    Field("numbers", "numbers"),
    Field("positions", "positions"),
    Field("cell", "cell", write=np.array),
    Field("pbc", "pbc"),
)

MESH_1 = Schema(
    Field("mesh_size", "size"),
    Field("mesh_shift", "shift"),
    Field("mesh_basis", "basis"),
)

CHANNEL_1 = Schema(
    Field("spin", "spin"),
    Field("bands", "bands", read=tuple),
    Field("objective", "objective"),
    Field("converged", "converged"),
    Field("value", "value"),
    Field("values", "values"),
    Field("iterations", "iterations"),
    Field("resumed_from", "resumed_from"),
    Field("gradient", "gradient"),
    Field("lowest_mode", "lowest_mode"),
    Field("real", "real"),
    Field("W", "W"),
    Field("eigenvalues", "eigenvalues"),
    Field("centres", "centres"),
    Field("spreads", "spreads"),
    Field("energies", "energies"),
    Field("pi_fractions", "pi_fractions"),
    Field("labels", "labels"),
    Field("main_atoms", "main_atoms"),
    Field("images", "images"),
    Field("shares", "shares"),
    Field("trace", "trace"),
    Field("warnings", "warnings"),
    Field("shapes", "shapes"),
    Field("populations", "populations"),
    Field("occupations", "occupations", default=_no_array),
    Field("characters", "characters", default=_no_array),
    Field("dual_shapes", "dual_shapes", default=_no_array),
    Field("open_axes", "open_axes", default=_no_array),
    Field("cuts", "cuts", default=_no_array),
    Field("berry_shift", "berry_shift", default=_no_array),
    Field("frozen_window", "frozen_window", default=lambda: None),
    Field("interpolation_error", "interpolation_error", default=lambda: None),
    Field("spin_vectors", "spins", default=_no_array),
    Field("partners", "partners", default=_no_array),
)


def _pairs(array: Array) -> list[tuple[float, float]]:
    return [(first, second) for first, second in array.tolist()]


# The optimizer's small items. Its large arrays are listed in `Format`.
PROGRESS_1 = Schema(
    Field("spin", "spin"),
    Field("screen", "screen"),
    Field("real", "real"),
    Field("iteration", "iteration"),
    Field("history", "history_length"),
    Field("far", "delocalized"),
    Field("drift", "drift", read=np.ndarray.tolist, write=np.array),
    Field("trace", "trace", read=_pairs, write=np.array),
    Field("smoothed_rounds", "smoothed_rounds", default=lambda: None),
    Field("tried_starts", "tried_starts", default=lambda: None),
)


@dataclass(frozen=True)
class Format:
    """One version of the formats. The texts name a checkpoint's large arrays."""

    result: Schema
    atoms: Schema
    mesh: Schema
    channel: Schema
    progress: Schema
    gauge: str = "arrays/u"
    preconditioner: str = "arrays/preconditioner"
    step: str = "arrays/step{}"
    gradient_change: str = "arrays/fall{}"


FORMATS = {1: Format(RESULT_1, ATOMS_1, MESH_1, CHANNEL_1, PROGRESS_1)}
# The version that is written.
VERSION = max(FORMATS)
