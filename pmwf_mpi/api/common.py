"""What the public functions have in common."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.result import Result
from pmwf_mpi.storage.results import load

Location = str | os.PathLike[str]
ResultOrFolder = Result | Location

# An option of the command line, but no part of a path.
FLAG = re.compile(r"(?<![^\s(`'\"])--([a-z][a-z0-9]*(?:-[a-z]+)*)\b(?![/.]\w)")


def as_result(given: ResultOrFolder) -> Result:
    if isinstance(given, str | os.PathLike):
        return load(given)
    if not isinstance(given, Result):
        raise InputError(f"a {type(given).__name__} is no result. Give a Result or its folder.")
    if given.status == "stopped":
        raise InputError("this run was stopped, and has no orbitals yet. Continue it first.")
    return given


@contextmanager
def python_names() -> Iterator[None]:
    """Errors speak of `frozen_core` instead of --frozen-core."""
    try:
        yield
    except InputError as error:
        error.args = (FLAG.sub(lambda match: f"`{match[1].replace('-', '_')}`", str(error)),)
        raise
