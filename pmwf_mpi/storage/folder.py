"""The output folder: whose run it holds, and who may write to it."""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import h5py

from pmwf_mpi.charges.store import remove_blocks
from pmwf_mpi.common import authorship
from pmwf_mpi.common.atomic import PARTIAL, check_version, write_json
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.problem.options import flag
from pmwf_mpi.result import Identity
from pmwf_mpi.storage.lock import FolderLock
from pmwf_mpi.storage.results import RESULT, SUMMARY, load
from pmwf_mpi.storage.schemas import IDENTITY_1, VERSION, identity_record, read_identity

RUN = "run.json"
BLOCKS = "blocks"
TABLE = "bonds.csv"
CHECKPOINT = re.compile(r"checkpoint-(\d{6,})\.(h5|json)(\.partial)?")
# What --overwrite removes, if pmwf wrote it.
OUTPUTS = re.compile(
    r"(result\.h5|summary\.json|run\.json|bonds\.csv|orbital-s\d-\d{4,}\.(cube|xsf))(\.partial)?"
)
VOLUME_SUFFIXES = (".cube", ".xsf")
# By name, or else by suffix.
MARKS = {
    RUN: authorship.RECORD,
    SUMMARY: authorship.SUMMARY,
    TABLE: authorship.TABLE,
    ".h5": authorship.HDF5,
    ".json": authorship.LABEL,
    **dict.fromkeys(VOLUME_SUFFIXES, authorship.VOLUME),
}
EXPORT_MARKS = {
    ".html": authorship.REPORT,
    ".png": authorship.PNG,
    ".eig": authorship.ENERGIES,
    ".molden": authorship.MOLDEN,
    ".win": authorship.WANNIER90,
    ".mat": authorship.WANNIER90,
    ".dat": re.compile(authorship.BANDS.pattern + b"|" + authorship.WANNIER90.pattern),
    ".xyz": re.compile(authorship.XYZ.pattern + b"|" + authorship.WANNIER90.pattern),
}
OTHER_INPUT = "it was made from another input; this input has other content"
# What reading a JSON file that is missing, or is not ours, can raise.
UNREADABLE = (OSError, ValueError, KeyError, TypeError)


def block_key(identity: Identity, owner: Path) -> str:
    """Names a run's block files. `owner` keeps apart runs that share a scratch folder."""
    text = json.dumps([identity_record(identity), str(owner)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def recorded_identity(folder: Path) -> Identity | None:
    """That of run.json, if it is readable."""
    try:
        record = json.loads((folder / RUN).read_text())
        version = int(record["format"])
    except UNREADABLE:
        return None
    check_version(folder / RUN, version, VERSION)
    try:
        return read_identity(record["identity"])
    except UNREADABLE:
        return None


def begun_identity(folder: Path) -> Identity | None:
    """That of run.json, or else that of the result."""
    identity = recorded_identity(folder)
    if identity is None and (folder / RESULT).is_file():
        with suppress(InputError):  # claiming the folder reports it
            return load(folder).provenance.identity
    return identity


class Folder:
    """Rank 0's hold on an output folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: FolderLock | None = None

    def claim(self, identity: Identity, start: str | None, overwrite: bool, log: Log) -> Identity:
        """Lock the folder, make sure that it holds this run or none, and return its identity.

        `start` is a digest of the result given as --guess, if there is one.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = FolderLock(self.path, log)
        except OSError as error:
            raise InputError(
                f"cannot use {self.path} as the output folder: {error.strerror}. Choose another."
            ) from None
        own_files = self._own_files()
        if overwrite:
            for path in own_files:
                path.unlink()
            remove_blocks(self.path / BLOCKS)
            self._remove_exports()
        earlier = self._identity()
        if earlier == replace(identity, empty_bands=None):
            identity = earlier  # the first release kept no digest of the empty bands
        if earlier is not None and earlier != identity:
            raise InputError(
                f"{self.path} holds another run: {_differences(earlier, identity)}. "
                "Choose another folder, or pass --overwrite to replace it."
            )
        for path in own_files:
            if path.suffix == PARTIAL:
                path.unlink(missing_ok=True)
        if recorded_identity(self.path) != identity:
            record = {"format": VERSION, "identity": identity_record(identity)}
            if start is not None:
                record["start"] = start
            write_json(self.path / RUN, record, indent=1)
        elif self._recorded_start() not in (None, start):
            log.warn(
                f"the run in {self.path} began from another --guess, and keeps what it has "
                "done. Pass --overwrite to start from this one."
            )
        return identity

    def _remove_exports(self) -> None:
        """They would pass for the new run's. They go by their marks, whatever their names."""
        for path in sorted(self.path.iterdir()):
            mark = EXPORT_MARKS.get(path.suffix)
            if mark is not None and authorship.is_marked(path, mark):
                path.unlink()

    def _recorded_start(self) -> str | None:
        return json.loads((self.path / RUN).read_text()).get("start")

    def _own_files(self) -> list[Path]:
        """The files of earlier runs. A user's file that a run would replace is an error."""
        paths = [path for path in sorted(self.path.iterdir()) if _has_our_name(path)]
        recorded = any(_is_marked(path) for path in paths)
        own_files = []
        for path in paths:
            if _is_ours(path, recorded):
                own_files.append(path)
            elif path.suffix not in VOLUME_SUFFIXES:
                raise authorship.foreign_file(path)
        return own_files

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def _identity(self) -> Identity | None:
        """That of the run in the folder, if there is one."""
        identity = recorded_identity(self.path)
        if identity is not None:
            return identity
        if (self.path / RESULT).exists():
            return load(self.path).provenance.identity
        for path in self._own_files():
            if path.suffix != PARTIAL:
                raise InputError(
                    f"{self.path} holds {path.name}, but no readable record of a pmwf run. "
                    "Choose another folder, or pass --overwrite to replace it."
                )
        return None

    def remove_checkpoints(self) -> None:
        for path in sorted(self.path.iterdir()):
            if CHECKPOINT.fullmatch(path.name):
                path.unlink()

    def forget_stop(self) -> None:
        """Job scripts read the summary to decide on a requeue, so an old request must go."""
        with suppress(*UNREADABLE):
            if json.loads((self.path / SUMMARY).read_text())["status"] == "stopped":
                (self.path / SUMMARY).unlink()


def _has_our_name(path: Path) -> bool:
    return bool(OUTPUTS.fullmatch(path.name) or CHECKPOINT.fullmatch(path.name))


def _is_marked(path: Path) -> bool:
    mark = MARKS.get(path.name) or MARKS.get(path.suffix)
    return mark is not None and authorship.is_marked(path, mark)


def _is_ours(path: Path, recorded: bool) -> bool:
    """For a file with one of our names. `recorded` says that its folder holds a run."""
    if not path.is_file():
        return False
    if path.suffix == PARTIAL or authorship.is_vacant(path) or _is_marked(path):
        return True
    # Damage can take the mark from the files that a run continues from.
    if CHECKPOINT.fullmatch(path.name):
        pair_is_marked = any(_is_marked(path.with_suffix(suffix)) for suffix in (".h5", ".json"))
        return pair_is_marked or (recorded and not _is_sound(path))
    return recorded and path.name in (RUN, RESULT) and not _is_sound(path)


def _is_sound(path: Path) -> bool:
    """Whether this is a well-formed HDF5 or JSON file."""
    try:
        if path.suffix == ".h5":
            h5py.File(path, "r", locking=False).close()
        else:
            json.loads(path.read_text())
    except UNREADABLE:
        return False
    return True


def _differences(earlier: Identity, now: Identity) -> str:
    if earlier.fingerprint != now.fingerprint:
        return OTHER_INPUT
    if earlier.datasets != now.datasets and earlier.datasets is None:
        return "it was begun without datasets, which --datasets none continues"
    if earlier.datasets != now.datasets:
        return "it was begun with datasets that are not at hand now, which --datasets can name"
    before = IDENTITY_1.pack(earlier)
    changes = []
    for name, value in IDENTITY_1.pack(now).items():
        if before[name] != value and name != "empty_bands":
            changes.append(f"{flag(name)} was {before[name]} and is now {value}")
    return "; ".join(changes) or OTHER_INPUT
