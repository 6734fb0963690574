"""pmwf export DIR... --cube | --xsf | --wannier90 SEED | --molden | --xyz | --deepmd"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pmwf_mpi.api.exports import Exports, export_all
from pmwf_mpi.cli.common import take_folder
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import run_on_root
from pmwf_mpi.problem import parsers
from pmwf_mpi.run.trajectory import frames_in

VOLUME_FORMATS = ("cube", "xsf")
# The name of each other format's argument, and its help.
FILE_FORMATS = {
    "wannier90": ("SEED", "write SEED_hr.dat, SEED.win and the rest"),
    "molden": ("FILE", "write the orbitals in the basis of a Molden input"),
    "xyz": ("FILE", "write atoms and centres, one frame for each DIR"),
    "deepmd": ("FOLDER", "write training data for a dipole model"),
}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folders",
        metavar="DIR",
        type=parsers.path,
        nargs="*",
        help="output folders of localize, or of trajectory",
    )
    parser.add_argument("--spin", type=int, choices=(0, 1), help="one spin channel, not all")
    parser.add_argument("--input", type=parsers.path, help="the run's input, if it has moved")
    for suffix in VOLUME_FORMATS:
        text = f"write .{suffix} files of all orbitals, or of a list such as 0,4-7"
        parser.add_argument(f"--{suffix}", nargs="*", action="extend", metavar="LIST", help=text)
    for name, (argument, text) in FILE_FORMATS.items():
        parser.add_argument(f"--{name}", metavar=argument, type=Path, help=text)
    parser.add_argument(
        "-o",
        "--output",
        type=parsers.path,
        help="the folder for the files (default: DIR for volumes)",
    )


@collective
def run(arguments: Namespace, world: Comm, log: Log) -> None:
    arguments.folder = next(iter(arguments.folders), None)
    take_folder(arguments, [getattr(arguments, suffix) or [] for suffix in VOLUME_FORMATS])
    home = arguments.folder
    if home.is_file():
        home = home.parent
    lists = _orbital_lists(arguments)
    files = {name: getattr(arguments, name) for name in FILE_FORMATS if getattr(arguments, name)}
    if not lists and not files:
        raise InputError(
            "nothing to export. Give --cube, --xsf, --wannier90, --molden, --xyz or --deepmd."
        )
    if not lists:
        _warn_of_idle_options(arguments, files, log)

    files = {name: _placed(path, arguments.output) for name, path in files.items()}
    wanted = Exports(
        arguments.spin,
        lists,
        arguments.output or home,
        moved=arguments.input,
        scratch=home,
        **files,
    )
    folders = arguments.folders or [arguments.folder]
    frames = run_on_root(
        world, lambda: [frame for folder in folders for frame in frames_in(folder)]
    )
    export_all(list(frames), wanted, world, log)


def _placed(path: Path, folder: Path | None) -> Path:
    if path.name in ("", "..") or folder is None:
        return path
    return folder / path


def _warn_of_idle_options(arguments: Namespace, files: dict[str, Path], log: Log) -> None:
    if arguments.input and "molden" not in files:
        log.warn("--input has no effect: these files do not need the run's input.")
    if arguments.output and all(path.is_absolute() for path in files.values()):
        log.warn(f"--output has no effect, because the path of --{min(files)} is absolute.")
    if arguments.spin is not None and files.keys() <= {"molden", "deepmd"}:
        log.warn("--spin has no effect: these files hold all spins.")


def _orbital_lists(arguments: Namespace) -> dict[str, str]:
    """The list of orbitals for each volume format that is asked for."""
    lists = {}
    for suffix in VOLUME_FORMATS:
        words = getattr(arguments, suffix)
        if words is not None:
            lists[suffix] = ",".join(words).lower() or "all"
    return lists
