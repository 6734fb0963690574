"""result.h5 and summary.json."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ase import Atoms

from pmwf_mpi.common.atomic import NewFile, check_version, write_json
from pmwf_mpi.common.deferred import Deferred, is_large
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import parsing
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import raise_on_all
from pmwf_mpi.result import Channel, Result
from pmwf_mpi.storage.schemas import FORMATS, VERSION
from pmwf_mpi.storage.slices import StoredMatrix, write_matrix

RESULT = "result.h5"
SUMMARY = "summary.json"
KIND = "pmwf result"
MATRIX = "W"


def write_group(group: h5py.Group, record: dict[str, Any]) -> None:
    """Arrays become checksummed datasets, and all else one JSON text, the dataset `json`."""
    arrays = {key: value for key, value in record.items() if isinstance(value, np.ndarray)}
    others = {key: value for key, value in record.items() if key not in arrays}
    arrays["json"] = np.frombuffer(json.dumps(others).encode(), np.uint8)
    for key, array in arrays.items():
        group.create_dataset(key, data=array, fletcher32=array.size > 0)


def read_group(group: h5py.Group, skipped: str | None = None) -> dict[str, Any]:
    datasets = {key: item for key, item in group.items() if isinstance(item, h5py.Dataset)}
    arrays = {key: item[()] for key, item in datasets.items() if key != skipped}
    others = json.loads(arrays.pop("json").tobytes())
    return others | arrays


@collective
def write_channels(new: NewFile | None, channels: list[Channel]) -> None:
    """Rank 0 has the file."""
    for channel in channels:
        w_kbn = channel.unloaded_W
        if new is not None:
            record = FORMATS[VERSION].channel.pack(channel.changed(W=np.zeros(0)))
            del record[MATRIX]
            if not isinstance(w_kbn, Deferred):
                record[MATRIX] = w_kbn
            write_group(new.root.create_group(f"spin{channel.spin}"), record)
        if isinstance(w_kbn, Deferred):
            write_matrix(new, matrix_name(channel.spin), w_kbn)


def matrix_name(spin: int) -> str:
    return f"spin{spin}/{MATRIX}"


def read_channels(path: Path, root: h5py.Group, spins: list[int]) -> list[Channel]:
    """A large W stays in the file."""
    schema = FORMATS[int(root.attrs["format"])].channel
    channels = []
    for spin in spins:
        record = read_group(root[f"spin{spin}"], skipped=MATRIX)
        dataset = root[matrix_name(spin)]
        if is_large(dataset.shape, dataset.dtype):
            record[MATRIX] = StoredMatrix(path, matrix_name(spin))
        else:
            record[MATRIX] = dataset[()]
        channels.append(Channel(**schema.unpack(record)))
    return channels


@collective
def save_result(world: Comm, folder: Path, result: Result) -> None:
    """Rank 0 writes. Afterwards, a W that was spread over the ranks is that of the file."""
    path = folder / RESULT

    def create() -> NewFile | None:
        if not world.is_root:
            return None
        schemas = FORMATS[VERSION]
        record = schemas.result.pack(result)
        record |= schemas.atoms.pack(result.atoms)
        record |= schemas.mesh.pack(result.mesh)
        record["kpoints"] = result.kpoints  # for other programs; we derive them from the mesh
        record["spins"] = [channel.spin for channel in result.channels]
        new = NewFile(path, KIND, VERSION)
        write_group(new.root, record)
        return new

    def commit() -> None:
        if new is not None:
            new.commit()

    def refer_to_file() -> None:
        for channel in result.channels:
            if isinstance(channel.unloaded_W, Deferred):
                refresh_listing(folder)
                with parsing(path, known_layout=True):
                    channel.W = StoredMatrix(path, matrix_name(channel.spin))

    new = raise_on_all(world, create)
    write_channels(new, result.channels)
    raise_on_all(world, commit)
    raise_on_all(world, refer_to_file)


@collective
def load_on_all(world: Comm, folder: Path) -> Result:
    """Each rank reads for itself, so that a large W can stay in the file."""
    refresh_listing(folder)
    return raise_on_all(world, lambda: load(folder))


def refresh_listing(folder: Path) -> None:
    """Make a network file system forget what it has cached of a folder."""
    with suppress(OSError):
        os.listdir(folder)


def save_summary(folder: Path, result: Result) -> None:
    write_json(folder / SUMMARY, result.summary(), indent=1)


def load(folder: str | os.PathLike[str]) -> Result:
    """The result in an output folder."""
    path = Path(folder)
    if not path.is_file():
        path = path / RESULT
    if not path.is_file():
        raise InputError(
            f"{folder} holds no {RESULT}. Give the output folder of a finished `pmwf localize`."
        )
    with parsing(path, known_layout=True), h5py.File(path, "r", locking=False) as root:
        if root.attrs.get("kind") != KIND:
            raise InputError(f"{path} is not a pmwf result. Give the output folder of a run.")
        version = int(root.attrs["format"])
        check_version(path, version, VERSION)
        schemas = FORMATS[version]
        record = read_group(root)
        return Result(
            atoms=Atoms(**schemas.atoms.unpack(record)),
            mesh=Mesh(**schemas.mesh.unpack(record)),
            channels=read_channels(path, root, record["spins"]),
            **schemas.result.unpack(record),
        )
