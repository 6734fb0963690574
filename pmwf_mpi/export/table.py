"""The bond table, for the log, the CSV file and the report."""

import csv
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.atomic import replacing
from pmwf_mpi.crystal.chemistry import shown_kind
from pmwf_mpi.result import ONE_CENTRE, Channel, Result

COLUMNS = ("spin", "orbital", "kind", "x", "y", "z", "spread", "energy", "sigma", "pi", "atoms")
# bonds.csv has these after the others.
CHARACTERS = ("s", "p", "d")
OCCUPATION = "occupation"
# Spinors have ⟨σ⟩ too.
SPIN = ("sx", "sy", "sz")
UNITS = {"x": "Å", "y": "Å", "z": "Å", "spread": "Å²", "energy": "eV"}
# Smaller shares are tails, which would crowd the table.
SMALLEST_SHARE = 0.05
CSV_DECIMALS = 5


def main_atoms(result: Result, channel: Channel, n: int) -> str:
    """For example "C0 0.46; C3[1 0 0] 0.45": orbital n's first atom, and those with a share."""
    # Lists are quicker than arrays to take single numbers from.
    atoms_j = channel.main_atoms[n].tolist()
    images_jc = channel.images[n].tolist()
    shares_j = channel.shares[n].tolist()
    parts: list[str] = []
    for atom, image_c, share in zip(atoms_j, images_jc, shares_j, strict=True):
        if atom < 0:  # padding
            continue
        if share >= SMALLEST_SHARE or not parts:
            parts.append(f"{_atom_name(result, atom, image_c)} {share:.2f}")
    return "; ".join(parts)


def _atom_name(result: Result, atom: int, image_c: list[int]) -> str:
    symbol = chemical_symbols[result.atoms.numbers[atom]]
    if not any(image_c):
        return f"{symbol}{atom}"
    cell = " ".join(map(str, image_c))
    return f"{symbol}{atom}[{cell}]"


def table_rows(result: Result, channel: Channel, decimals: int) -> list[list[str]]:
    """The COLUMNS of each orbital, as text."""
    rows = []
    for n, label in enumerate(channel.labels):
        pi = channel.pi_fractions[n]
        sigma = 1 - pi
        numbers = (*channel.centres[n], channel.spreads[n], channel.energies[n], sigma, pi)
        texts = [f"{number:z.{decimals}f}" for number in numbers]
        rows.append([str(channel.spin), str(n), label, *texts, main_atoms(result, channel, n)])
    return rows


def shown_columns(channel: Channel) -> list[str]:
    return [*COLUMNS[:-1], *_further_columns(channel), COLUMNS[-1]]


def _further_columns(channel: Channel) -> dict[str, Array]:
    """Orbitals made by shells are partly filled, and show by how much. Spinors show their spin."""
    columns = {}
    if channel.frozen_window is not None:
        columns[OCCUPATION] = channel.occupations
    return columns | _spin_columns(channel)


def _spin_columns(channel: Channel) -> dict[str, Array]:
    return dict(zip(SPIN, channel.spins.T, strict=False))


def shown_rows(result: Result, channel: Channel, decimals: int) -> list[list[str]]:
    """The same for a reader: an orbital on one atom has a character, not σ and π fractions."""
    rows = table_rows(result, channel, decimals)
    for row, label in zip(rows, channel.labels, strict=True):
        row[COLUMNS.index("kind")] = shown_kind(label)
    fractions = slice(COLUMNS.index("sigma"), COLUMNS.index("atoms"))
    for row, label, character_l in zip(rows, channel.labels, channel.characters, strict=False):
        if label.startswith(ONE_CENTRE):
            row[fractions] = ["", ""]
            pairs = zip(CHARACTERS, character_l, strict=True)
            parts = [f"{name} {part:.2f}" for name, part in pairs if part >= SMALLEST_SHARE]
            if parts:
                row[-1] += f" ({', '.join(parts)})"
    for number_n in _further_columns(channel).values():
        for row, number in zip(rows, number_n, strict=True):
            row.insert(-1, f"{number:z.{decimals}f}")
    return rows


def oxidation_text(state: float) -> str:
    if np.isnan(state):
        return "unclear"
    return f"{state:+zg}".replace("+0", "0")


def save_table(path: Path, result: Result) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        has_spins = result.provenance.n_components == 2
        writer.writerow((*COLUMNS, *CHARACTERS, OCCUPATION, *SPIN * has_spins))
        for channel in result.channels:
            character_nl = channel.characters
            if not len(character_nl):  # the channel is from a release that had none
                character_nl = np.full((channel.orbitals, len(CHARACTERS)), np.nan)
            occupation_n = channel.occupations
            if not len(occupation_n):
                occupation_n = np.full(channel.orbitals, np.nan)
            rows = table_rows(result, channel, CSV_DECIMALS)
            more_nx = np.column_stack(
                [character_nl, occupation_n, *_spin_columns(channel).values()]
            )
            for row, more_x in zip(rows, more_nx.tolist(), strict=True):
                writer.writerow(row + [f"{number:z.{CSV_DECIMALS}f}" for number in more_x])
