"""Values of options, from text or from Python objects.

A parser refuses a value with one of the REFUSALS; `parse_options` words the message.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Set
from math import hypot, inf, isfinite
from operator import index
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers

Parser = Callable[[Any], Any]
Selection = tuple[int | range | str, ...]

REFUSALS = (ValueError, TypeError, KeyError, OverflowError)
# The key that stands for all elements that are not named.
OTHER_ELEMENTS = "*"
# An element's own valence shells; and the names of the shells, by their degree l.
AUTO = "auto"
SHELL_LETTERS = "spdf"
BYTES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
SECONDS = {"s": 1, "m": 60, "h": 3600}
# Seconds in each field of SLURM's [[days-]hours:]minutes:seconds.
CLOCK_FIELDS = (86400, 3600, 60, 1)
# Far beyond any job, and still safe to add to a clock.
LONGEST_TIME = 1e12
LARGEST_COMPONENT = 1e12
TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True)
TRUTHS |= dict.fromkeys(("false", "no", "off", "0"), False)
# As in 0,5 or B=1,5, which would otherwise be two numbers.
DECIMAL_COMMA = re.compile(r"(^|[=,])\s*\d+,\d+\s*(,|$)")
# Python converts or unpacks these without complaint, into something that was not meant.
NOT_NUMBERS = (bool, np.bool_, np.complexfloating)
NOT_LISTS = (bytes, bytearray, Mapping)


def _refuse(value: Any, *types: type) -> None:
    if isinstance(value, types):
        raise TypeError


def switch(value: Any) -> bool:
    """Unlike bool(), this reads "false" as False, and refuses what is neither."""
    return TRUTHS[str(value).strip().lower()]


def path(value: Any) -> Path:
    """Empty text, as from an unset shell variable, does not stand for the current folder."""
    if isinstance(value, str) and not value.strip():
        raise ValueError
    return Path(value)


def number_from(low: float, high: float) -> Parser:
    """A parser for low ≤ x ≤ high."""

    def parse(value: Any) -> float:
        _refuse(value, *NOT_NUMBERS)
        number = float(value)
        if not (isfinite(number) and low <= number <= high):
            raise ValueError
        return number

    return parse


def number_above(low: float, high: float) -> Parser:
    """A parser for low < x ≤ high."""

    def parse(value: Any) -> float:
        number = number_from(low, high)(value)
        if number == low:
            raise ValueError
        return number

    return parse


def one_of(*choices: Any) -> Parser:
    by_name = {str(choice): choice for choice in choices}

    def parse(value: Any) -> Any:
        return by_name[str(value).lower()]

    return parse


def count(value: Any) -> int:
    _refuse(value, *NOT_NUMBERS)
    if isinstance(value, str):
        value = int(value)
    number = index(value)  # refuses 1.5, which int() would cut short
    if number < 0:
        raise ValueError
    return number


def by_element(value: Any, parse_number: Parser) -> dict[str, float]:
    """A mapping, or text such as "0.6,B=0.75", where the bare number is for OTHER_ELEMENTS."""
    if not isinstance(value, Mapping):
        value = _assignments(str(value))
    numbers = {}
    for symbol, number in value.items():
        if symbol != OTHER_ELEMENTS and symbol not in atomic_numbers:
            raise ValueError
        numbers[symbol] = parse_number(number)
    return numbers


def _assignments(text: str) -> dict[str, str]:
    if DECIMAL_COMMA.search(text):
        raise ValueError
    numbers = {}
    for item in text.split(","):
        name, _, number = item.rpartition("=")
        symbol = name.strip().capitalize() or OTHER_ELEMENTS
        if symbol in numbers:
            raise ValueError
        numbers[symbol] = number
    return numbers


def band_slice(value: Any) -> slice:
    """START:STOP, a slice, a range or a pair. Either end may be left open."""
    if isinstance(value, str):
        start, stop = map(_written_edge, value.split(":"))
    elif isinstance(value, slice | range) and value.step in (None, 1):
        start = value.start
        stop = value.stop
    else:
        _refuse(value, range, Set, *NOT_LISTS)
        start, stop = value
    return slice(_edge(start), _edge(stop))


def _written_edge(text: str) -> int | None:
    if not text.strip():
        return None
    return int(text)


def _edge(value: Any) -> int | None:
    if value is None:
        return None
    _refuse(value, *NOT_NUMBERS)
    return index(value)


def direction(value: Any) -> tuple[float, ...]:
    """x, y or z, maybe with a sign; or three Cartesian components. It is made a unit vector."""
    _refuse(value, Set, *NOT_LISTS)
    if isinstance(value, str):
        named = re.fullmatch(r"([-+]?)([xyz])", value.strip().lower())
        if named:
            return tuple(float(f"{named[1]}1") if axis == named[2] else 0.0 for axis in "xyz")
        value = value.replace(",", " ").split()
    x, y, z = map(number_from(-LARGEST_COMPONENT, LARGEST_COMPONENT), value)
    length = hypot(x, y, z)
    if not length:
        raise ValueError
    # A negative zero would give the axis another azimuth than its stored text has.
    return tuple(part / length + 0.0 for part in (x, y, z))


def window(value: Any) -> tuple[float, float]:
    """LOW:HIGH or a pair. Either end may be left open."""
    _refuse(value, Set, *NOT_LISTS)
    if isinstance(value, str):
        value = [text.strip() or None for text in value.split(":")]
    low, high = value
    edges = (_energy(low, -inf), _energy(high, inf))
    if not edges[0] < edges[1]:
        raise ValueError
    return edges


def _energy(value: Any, if_open: float) -> float:
    _refuse(value, *NOT_NUMBERS)
    if value is None:
        return if_open
    return float(value)


def shells(value: Any) -> dict[str, str]:
    """A mapping, or text such as "Cu=spd,O=p". A bare "auto" or "sp" is for OTHER_ELEMENTS."""
    if not isinstance(value, Mapping):
        value = _assignments(str(value))
    chosen = {}
    for symbol, given in value.items():
        letters = str(given).strip().lower()
        if symbol != OTHER_ELEMENTS and symbol not in atomic_numbers:
            raise ValueError
        if letters != AUTO:
            if not letters or len(set(letters) & set(SHELL_LETTERS)) < len(letters):
                raise ValueError
            letters = "".join(sorted(letters, key=SHELL_LETTERS.index))
        chosen[symbol] = letters
    return chosen


def process_shape(value: Any) -> tuple[int, int]:
    """Text such as 2x4, or a pair."""
    _refuse(value, Set, *NOT_LISTS)
    if isinstance(value, str):
        value = re.split("[xX×]", value)
    k_groups, atom_groups = map(count, value)
    return k_groups, atom_groups


def size(value: Any) -> int:
    """Bytes, or a number with K, M, G or T. These are powers of 1024, with or without B or iB."""
    text = str(value).strip().lower()
    match = re.fullmatch(r"(?P<number>[\d.e+]+) *(?P<prefix>[kmgt]?)(i?b)?", text)
    if match is None:
        raise ValueError
    return int(float(match["number"]) * BYTES[match["prefix"]])


def seconds(value: Any) -> float:
    """Seconds, a number with s, m or h, or SLURM's [days-]hours:minutes:seconds."""
    text = str(value).strip().lower()
    clock = re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text)
    if clock:
        fields = zip(clock.groups(default="0"), CLOCK_FIELDS, strict=True)
        return float(sum(int(field) * unit for field, unit in fields))
    parse_number = number_from(0, LONGEST_TIME)
    suffix = text[-1:]
    if suffix in SECONDS:
        return parse_number(text[:-1]) * SECONDS[suffix]
    return parse_number(text)


def selection(value: Any) -> Selection:
    """Indices, inclusive ranges such as 4-7, slices such as 4:8, and element symbols."""
    _refuse(value, *NOT_LISTS)
    if isinstance(value, str):
        value = value.replace(",", " ").split()
    elif not isinstance(value, Iterable):
        value = [value]
    items = tuple(_selected(str(item)) for item in value)
    if not items:
        raise ValueError
    return items


def _selected(text: str) -> int | range | str:
    symbol = text.capitalize()
    if symbol in atomic_numbers:
        return symbol
    match = re.fullmatch(r"(?P<start>\d+)(?P<sign>[-:])(?P<end>\d+)", text)
    if match is None:
        return count(text)
    stop = int(match["end"])
    if match["sign"] == "-":
        stop += 1
    span = range(int(match["start"]), stop)
    if not span:
        raise ValueError
    return span
