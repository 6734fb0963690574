"""result.h5 and summary.json."""

import json
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ase import Atoms

from ..crystal.mesh import Mesh
from ..errors import InputError
from ..readers.files import parsing
from ..result import Channel, Result
from .atomic import NewFile, check_version, write_json

FORMAT = 1
RESULT, SUMMARY = "result.h5", "summary.json"


def write_group(group: h5py.Group, content: dict[str, Any]) -> None:
    """Arrays become checksummed datasets, and all else one JSON text, the dataset `json`."""
    arrays = {name: value for name, value in content.items() if isinstance(value, np.ndarray)}
    rest = json.dumps({name: value for name, value in content.items() if name not in arrays})
    for name, array in (arrays | {"json": np.frombuffer(rest.encode(), np.uint8)}).items():
        group.create_dataset(name, data=array, fletcher32=array.size > 0)


def read_group(group: h5py.Group) -> dict[str, Any]:
    content = {name: item[()] for name, item in group.items() if isinstance(item, h5py.Dataset)}
    return json.loads(content.pop("json").tobytes()) | content


def write_channels(root: h5py.Group, channels: list[Channel]) -> None:
    for channel in channels:
        content = {part.name.lstrip("_"): getattr(channel, part.name) for part in fields(Channel)}
        write_group(root.create_group(f"spin{channel.spin}"), content)


def read_channels(root: h5py.Group, spins: list[int]) -> list[Channel]:
    channels = []
    for spin in spins:
        content = read_group(root[f"spin{spin}"])
        content["bands"] = tuple(content["bands"])
        channels.append(Channel(**{p.name: content[p.name.lstrip("_")] for p in fields(Channel)}))
    return channels


PLAIN = ("status", "charges", "valence", "warnings", "seconds", "ranks")


def save_result(folder: Path, result: Result) -> None:
    atoms, mesh = result.atoms, result._mesh
    new = NewFile(folder / RESULT, "pmwf result", FORMAT)
    content = {name: getattr(result, name) for name in PLAIN}
    content |= {
        name: np.array(getattr(atoms, name)) for name in ("numbers", "positions", "cell", "pbc")
    }
    content |= {f"mesh_{name}": getattr(mesh, name) for name in ("size", "shift", "basis")}
    content |= {"kpoints": mesh.kpoints, "about": result._about}
    write_group(new.root, content | {"spins": [channel.spin for channel in result.channels]})
    write_channels(new.root, result.channels)
    new.commit()


def save_summary(folder: Path, result: Result) -> None:
    write_json(folder / SUMMARY, result.summary(), indent=1)


def load(folder: str | os.PathLike[str]) -> Result:
    """The result in an output folder."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / RESULT
    if not path.is_file():
        raise InputError(
            f"{folder} holds no {RESULT}. Give the output folder of a finished `pmwf localize`."
        )
    with parsing(path), h5py.File(path, "r", locking=False) as root:
        if root.attrs.get("kind") != "pmwf result":
            raise InputError(f"{path} is not a pmwf result. Give the output folder of a run.")
        check_version(path, int(root.attrs["format"]), FORMAT)
        content = read_group(root)
        return Result(
            atoms=Atoms(
                **{name: content[name] for name in ("numbers", "positions", "cell", "pbc")}
            ),
            channels=read_channels(root, content["spins"]),
            _mesh=Mesh(content["mesh_size"], content["mesh_shift"], content["mesh_basis"]),
            _about=content["about"],
            **{name: content[name] for name in PLAIN},
        )
