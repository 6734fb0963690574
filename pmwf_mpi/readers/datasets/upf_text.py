"""The arrays of a UPF file of version 1 or 2, in bohr.

Version 1 is not XML, and many files of version 2 are not well-formed, so both are read by tag.
"""

import re
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from pmwf_mpi.common.arrays import Array

ATTRIBUTE = re.compile(r"""(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
# Quoted values may hold the brackets themselves.
OPENING_TAG = re.compile(r"""<(PP_[\w.]+)((?:"[^"]*"|'[^']*'|[^<>"'])*)>""", re.IGNORECASE)
# Free text, which may quote tags
REMARKS = re.compile(r"<PP_INFO\b.*?</PP_INFO\s*>|<!--.*?-->", re.DOTALL | re.IGNORECASE)
# Fortran drops the E from an exponent of three digits.
BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}\b)")
# pw.x takes projectors up to f.
MAX_DEGREE = 3


@dataclass
class Header:
    symbol: str
    valence: float
    augmented: bool
    spin_orbit: bool


@dataclass
class Tables:
    """`beta_jr` is r p(r), and `charge_ljjr` is r² Q(r) for each l of the product of two waves.

    Integrals run over `n_inside` points. Inside `inner_l`, Q is r^l times a polynomial in r² with
    the coefficients `series_jjlx`. The partial waves `true_jr` and `pseudo_jr` are r R(r).
    """

    radius_r: Array
    dr_r: Array
    degrees: list[int]
    beta_jr: Array
    n_inside: int
    charge_ljjr: Array
    inner_l: Array | None = None
    series_jjlx: Array | None = None
    true_jr: Array | None = None
    pseudo_jr: Array | None = None


class Tags:
    """A file's tags by name, with their attributes and their text."""

    def __init__(self, text: str) -> None:
        self._text = REMARKS.sub("", text)
        self._openings: dict[str, list[re.Match[str]]] = {}
        for match in OPENING_TAG.finditer(self._text):
            self._openings.setdefault(match[1].upper(), []).append(match)

    def __contains__(self, name: str) -> bool:
        return name in self._openings

    def attributes(self, name: str) -> dict[str, str]:
        found = ATTRIBUTE.findall(self._find(name)[0][2])
        return {key.lower(): (double + single).strip() for key, double, single in found}

    def texts(self, name: str) -> list[str]:
        closing = re.compile(rf"</{re.escape(name)}\s*>", re.IGNORECASE)
        texts = []
        for opening in self._find(name):
            end = closing.search(self._text, opening.end())
            if end is None:
                raise ValueError(f"<{name}> does not end")
            texts.append(self._text[opening.end() : end.start()])
        return texts

    def numbers(self, name: str, count: int | None = None) -> Array:
        return _numbers(self.texts(name)[0], name, count)

    def _find(self, name: str) -> list[re.Match[str]]:
        if name not in self:
            raise ValueError(f"<{name}> is missing")
        return self._openings[name]


def read_header(tags: Tags) -> Header:
    header = tags.attributes("PP_HEADER")
    if header:
        augmented = _flag(header, "is_ultrasoft") or _flag(header, "is_paw")
        valence = float(header["z_valence"])
        return Header(header["element"].capitalize(), valence, augmented, _flag(header, "has_so"))
    words = [line.split()[0] for line in _lines(tags.texts("PP_HEADER")[0])]
    # Scalar-relativistic files may have this section too, with j = 0 throughout.
    spin_orbit = "PP_ADDINFO" in tags and any(_added_totals(tags))
    augmented = words[2].upper() in ("US", "PAW")
    return Header(words[1].capitalize(), float(words[5]), augmented, spin_orbit)


def read_totals(tags: Tags, degrees: list[int]) -> tuple[float, ...]:
    """The total angular momentum of each projector of a fully relativistic file."""
    if "PP_ADDINFO" in tags:
        totals = _added_totals(tags)
    else:
        labels = range(1, len(degrees) + 1)
        totals = [float(tags.attributes(f"PP_RELBETA.{j}")["jjj"]) for j in labels]
    pairs = zip(totals, degrees, strict=True)
    if any(total < 0 or abs(total - degree) != 1 / 2 for total, degree in pairs):
        raise ValueError(f"projectors with l = {degrees} have j = {totals}")
    return tuple(totals)


def _added_totals(tags: Tags) -> list[float]:
    """In version 1, a projector's line has its l and its j; the other lines are longer."""
    rows = [line.split() for line in _lines(tags.texts("PP_ADDINFO")[0])]
    return [float(row[1]) for row in rows if len(row) == 2]


def read_tables(tags: Tags) -> Tables:
    """Of a PAW or ultrasoft file."""
    radius_r = tags.numbers("PP_R")
    dr_r = tags.numbers("PP_RAB", len(radius_r))
    if tags.attributes("PP_HEADER"):
        return _version_2(tags, radius_r, dr_r)
    return _version_1(tags, radius_r, dr_r)


def _version_2(tags: Tags, radius_r: Array, dr_r: Array) -> Tables:
    header = tags.attributes("PP_HEADER")
    size = len(radius_r)
    labels = range(1, int(header["number_of_proj"]) + 1)
    betas = [tags.attributes(f"PP_BETA.{j}") for j in labels]
    degrees = [int(beta["angular_momentum"]) for beta in betas]
    n_inside = max(int(beta.get("cutoff_radius_index", 0)) or size for beta in betas)
    beta_jr = np.array([tags.numbers(f"PP_BETA.{j}", size) for j in labels])

    settings = tags.attributes("PP_AUGMENTATION")
    with_l = _flag(settings, "q_with_l")
    charge_ljjr = _no_charges(degrees, size)
    for j, other in combinations_with_replacement(range(len(degrees)), 2):
        total = degrees[j] + degrees[other]
        for degree in range(abs(degrees[j] - degrees[other]), total + 1, 2):
            name = f"PP_QIJ.{j + 1}.{other + 1}"
            if with_l:
                name = f"PP_QIJL.{j + 1}.{other + 1}.{degree}"
            if not _flag(tags.attributes(name), "is_null"):
                charge_ljjr[degree, [j, other], [other, j]] = tags.numbers(name, size)
    if _flag(header, "is_paw"):
        n_sphere = int(settings["cutoff_r_index"])
        charge_ljjr[..., n_sphere:] = 0
        n_inside = max(n_inside, n_sphere)

    tables = Tables(radius_r, dr_r, degrees, beta_jr, n_inside, charge_ljjr)
    n_terms = int(settings.get("nqf", 0))
    if n_terms > 0 and not with_l:
        tables.inner_l = tags.numbers("PP_RINNER")
        shape = (len(degrees), len(degrees), len(tables.inner_l), n_terms)
        tables.series_jjlx = tags.numbers("PP_QFCOEF").reshape(shape).swapaxes(0, 1)
    if "PP_AEWFC.1" in tags and "PP_PSWFC.1" in tags:
        tables.true_jr = np.array([tags.numbers(f"PP_AEWFC.{j}", size) for j in labels])
        tables.pseudo_jr = np.array([tags.numbers(f"PP_PSWFC.{j}", size) for j in labels])
    return tables


def _version_1(tags: Tags, radius_r: Array, dr_r: Array) -> Tables:
    size = len(radius_r)
    betas = [_lines(text) for text in tags.texts("PP_BETA")]
    degrees = [int(lines[0].split()[1]) for lines in betas]
    counts = [int(lines[1].split()[0]) for lines in betas]
    beta_jr = np.zeros((len(betas), size))
    for beta_r, lines, count in zip(beta_jr, betas, counts, strict=True):
        # Radii and a label may follow the values.
        words = " ".join(lines[2:]).split()[:count]
        beta_r[:count] = _numbers(" ".join(words), "PP_BETA", count)

    text = re.sub(r"(?is)<(PP_RINNER|PP_QFCOEF)>.*?</\1>", "", tags.texts("PP_QIJ")[0])
    first, *lines = _lines(text)
    pairs = list(combinations_with_replacement(range(len(degrees)), 2))
    charge_ljjr = _no_charges(degrees, size)
    # Each pair has a line of indices and a line with its integral, before its values.
    for (j, other), block in zip(pairs, np.reshape(lines, (len(pairs), -1)), strict=True):
        if list(map(int, block[0].split()[:2])) != [j + 1, other + 1]:
            raise ValueError("<PP_QIJ> does not list the pairs of projectors")
        charge_ljjr[:, [j, other], [other, j]] = _numbers(" ".join(block[2:]), "PP_QIJ", size)

    tables = Tables(radius_r, dr_r, degrees, beta_jr, max(counts), charge_ljjr)
    n_terms = int(first.split()[0])
    if n_terms > 0:
        rows = _lines(tags.texts("PP_RINNER")[0])
        tables.inner_l = np.array([row.split()[1] for row in rows], float)
        tables.series_jjlx = np.zeros((len(degrees), len(degrees), len(rows), n_terms))
        for pair, series in zip(pairs, tags.texts("PP_QFCOEF"), strict=True):
            tables.series_jjlx[pair] = _numbers(series, "PP_QFCOEF").reshape(len(rows), n_terms)
    return tables


def _no_charges(degrees: list[int], size: int) -> Array:
    if not 0 <= min(degrees) <= max(degrees) <= MAX_DEGREE:
        raise ValueError(f"projectors have the angular momenta {degrees}")
    return np.zeros((2 * max(degrees) + 1, len(degrees), len(degrees), size))


def _numbers(text: str, name: str, count: int | None = None) -> Array:
    try:
        values = np.array(text.split(), float)
    except ValueError:
        values = np.array(BARE_EXPONENT.sub("E", text).replace(",", " ").split(), float)
    if count not in (None, len(values)):
        raise ValueError(f"<{name}> has {len(values)} numbers, not {count}")
    if not np.isfinite(values).all():
        raise ValueError(f"<{name}> has numbers that are not finite")
    return values


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip()]


def _flag(attributes: dict[str, str], name: str) -> bool:
    return attributes.get(name, "").strip(".").lower() in ("t", "true", "1")
