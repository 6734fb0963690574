"""pmwf report DIR"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pmwf_mpi.api.report import Pictures, make_report
from pmwf_mpi.cli.common import add_result, open_result, take_folder
from pmwf_mpi.common.log import Log
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.problem import parsers

PAGE = "report.html"


def configure(parser: ArgumentParser) -> None:
    add_result(parser, volumes=True)
    parser.add_argument(
        "--orbitals", metavar="LIST", type=str.lower, help="these, not one of each kind"
    )
    parser.add_argument(
        "--png",
        nargs="?",
        const="",
        metavar="FILE",
        help="also the gallery as PNG (default DIR/gallery.png)",
    )
    parser.add_argument(
        "-o", "--output", type=parsers.path, help="NAME.html or a folder (default DIR)"
    )


@collective
def run(arguments: Namespace, world: Comm, log: Log) -> None:
    if arguments.folder is None:
        take_folder(arguments, [[arguments.png]])
        arguments.png = ""
    result, _ = open_result(arguments, world)
    page = arguments.output or arguments.folder
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        page = page / PAGE
    wanted = Pictures(
        page, None, arguments.orbitals, arguments.spin, arguments.input, arguments.folder
    )
    if arguments.png is not None:
        wanted.gallery = Path(arguments.png or page.with_name("gallery.png"))
    make_report(result, wanted, world, log)
