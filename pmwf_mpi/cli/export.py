"""pmwf export DIR --cube | --xsf | --wannier90 SEED"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..errors import InputError
from ..export.volume import reopen, volumes
from ..export.volume_files import choose_orbitals, write_volume
from ..log import Log
from ..parallel.comm import Comm
from ..parallel.failures import together
from ..result import Channel, Result
from .common import add_result, open_result


def configure(parser: ArgumentParser) -> None:
    add_result(parser, volumes=True)
    for kind in ("cube", "xsf"):
        text = f"write .{kind} files of all orbitals, or of a list such as 0,4-7"
        parser.add_argument(f"--{kind}", nargs="*", metavar="LIST", help=text)
    parser.add_argument("-o", "--output", type=Path, help="where volume files go (default DIR)")


def run(arguments: Namespace, world: Comm, log: Log) -> None:
    result, channels = open_result(arguments, world)
    lists = {kind: getattr(arguments, kind) for kind in ("cube", "xsf")}
    lists = {kind: ",".join(words) or "all" for kind, words in lists.items() if words is not None}
    if not lists:
        raise InputError("nothing to export. Give --cube or --xsf.")
    if lists:
        _export_volumes(arguments, result, channels, lists, world, log)


def _export_volumes(
    arguments: Namespace,
    result: Result,
    channels: list[Channel],
    lists: dict[str, str],
    world: Comm,
    log: Log,
) -> None:
    jobs = [
        (c, kind, choose_orbitals(result, c, text))
        for c in channels
        for kind, text in lists.items()
    ]
    if not any(len(chosen) for _, _, chosen in jobs):
        raise InputError("the list names no orbital of this result. See bonds.csv for the indices.")
    orbitals, folder = reopen(result, arguments.input, world), arguments.output or arguments.folder
    if not all(channel.real for channel in channels):
        log.warn(
            "time reversal does not make these orbitals real; the files hold their real parts."
        )

    def write() -> list[str]:
        lines = []
        for channel, kind, chosen in jobs:
            for n, volume in volumes(orbitals, channel, chosen[world.rank :: world.size]):
                path = folder / f"orbital-s{channel.spin}-{n:04}.{kind}"
                title = f"spin {channel.spin}, orbital {n}, {channel.labels[n]}"
                lines.append(
                    f"{path}  {channel.labels[n]}, isovalue {write_volume(path, volume, title):.4g}"
                )
        return lines

    for line in sorted(line for lines in world.collect(together(world, write)) for line in lines):
        log(line)
