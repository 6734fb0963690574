"""Elements and formulas, as chemists write them."""

import re
from collections import Counter
from collections.abc import Iterable

from ase.data import atomic_numbers

NO_METALS = "H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Sb Te I Xe At Rn"
NO_METAL_NUMBERS = [atomic_numbers[symbol] for symbol in NO_METALS.split()]

# The order of the elements in an inorganic formula: table VI of IUPAC's Red Book (2005).
SEQUENCE = """
Rn Xe Kr Ar Ne He Fr Cs Rb K Na Li Ra Ba Sr Ca Mg Be Lr No Md Fm Es Cf Bk Cm Am Pu Np U Pa Th Ac
Lu Yb Tm Er Ho Dy Tb Gd Eu Sm Pm Nd Pr Ce La Y Sc Hf Zr Ti Ta Nb V W Mo Cr Re Tc Mn Os Ru Fe Ir Rh
Co Pt Pd Ni Au Ag Cu Hg Cd Zn Tl In Ga Al B Pb Sn Ge Si C Bi Sb As P N H Po Te Se S O At I Br Cl F
"""
PLACES = {symbol: place for place, symbol in enumerate(SEQUENCE.split())}
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _place(symbol: str) -> int:
    return PLACES.get(symbol, -1)


def formula(symbols: Iterable[str]) -> str:
    """NaCl, SF₆ and H₂O; with carbon and hydrogen, in Hill's order."""
    counts = Counter(symbols)
    order = sorted(counts, key=_place)
    if "C" in counts and "H" in counts:
        order = ["C", "H", *sorted(counts.keys() - {"C", "H"})]
    text = "".join(symbol + str(counts[symbol]) * (counts[symbol] > 1) for symbol in order)
    return text.translate(SUBSCRIPTS)


def shown_kind(label: str) -> str:
    """ "sigma O-H" for the label "sigma H-O", whose elements are in alphabetical order."""

    def ordered(match: re.Match[str]) -> str:
        symbols = sorted(match[0].split("-"), key=lambda symbol: (symbol == "H", _place(symbol)))
        return "-".join(symbols)

    return re.sub(r"[A-Z][a-z]?(-[A-Z][a-z]?)+$", ordered, label)
