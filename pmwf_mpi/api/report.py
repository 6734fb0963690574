"""Making the report, from the result and from its input."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pmwf_mpi.api.inputs import reopen
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.atomic import replacing
from pmwf_mpi.common.authorship import REPORT, check_replaceable
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.export.fields import Record, sampled_field
from pmwf_mpi.export.figures import (
    check_png_replaceable,
    gallery_figure,
    require_plotting,
    save_png,
)
from pmwf_mpi.export.report import one_of_each_kind, orbital_title, report_html
from pmwf_mpi.export.scene import Scene, build_scene
from pmwf_mpi.export.volume import volumes
from pmwf_mpi.export.volume_files import check_list, choose_orbitals
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import run_on_root
from pmwf_mpi.result import Channel, Result

# A name that ends so promises another format than PNG.
OTHER_FORMATS = (".eps", ".gif", ".html", ".jpeg", ".jpg", ".pdf", ".ps", ".svg", ".tif", ".tiff")
# Up to this many orbitals, the page has all on a grid. Beyond, it has fits for the unlisted ones.
MOST_SAMPLED = 60

# A spin and an orbital.
Key = tuple[int, int]


@dataclass
class Pictures:
    """Where the `page` and the `gallery` go, and which `orbitals` they show."""

    page: Path
    gallery: Path | None = None
    orbitals: str | None = None
    spin: int | None = None
    moved: Path | None = None
    scratch: Path | None = None


@collective
def make_report(result: Result, wanted: Pictures, world: Comm, log: Log) -> list[Path]:
    require_plotting("matplotlib")  # comes with ASE
    if wanted.gallery is not None:
        require_plotting("skimage")
    channels = [channel for channel in result.chosen_channels(wanted.spin) if channel.orbitals]
    if wanted.orbitals is not None:
        check_list(result, channels, wanted.orbitals, log)
    run_on_root(world, lambda: _check_targets(wanted))

    shown = [
        (channel.spin, int(n)) for channel in channels for n in _choose(result, channel, wanted)
    ]
    fields: dict[Key, Record] = {}
    scenes: dict[Key, Scene] = {}
    try:
        with reopen(result, wanted.moved, world, wanted.scratch) as orbitals:
            for channel in channels:
                _sample(orbitals, result, channel, wanted, world, fields, scenes)
    except InputError as error:
        if wanted.moved or wanted.orbitals or wanted.gallery:
            raise
        log.warn(f"the report has no pictures of the orbitals themselves, only of fits: {error}")

    def write() -> list[Path]:
        with replacing(wanted.page) as partial:
            html = report_html(result, shown, fields, log.warnings)
            partial.write_text(html, encoding="utf-8", errors="replace")
        log(str(wanted.page))
        if wanted.gallery is None:
            return [wanted.page]
        save_png(wanted.gallery, gallery_figure([scenes[key] for key in shown]))
        log(str(wanted.gallery))
        return [wanted.page, wanted.gallery]

    return run_on_root(world, write)


def _check_targets(wanted: Pictures) -> None:
    check_replaceable([wanted.page], REPORT)
    if wanted.gallery is None:
        return
    check_png_replaceable(wanted.gallery)
    if wanted.gallery.suffix.lower() in OTHER_FORMATS:
        raise InputError(
            f"--png cannot be {wanted.gallery}: it writes PNG. End the name with .png."
        )


def _choose(result: Result, channel: Channel, wanted: Pictures) -> Array:
    if wanted.orbitals is None:
        return one_of_each_kind(channel)
    return choose_orbitals(result, channel, wanted.orbitals)


@collective
def _sample(
    orbitals: BlochOrbitals,
    result: Result,
    channel: Channel,
    wanted: Pictures,
    world: Comm,
    fields: dict[Key, Record],
    scenes: dict[Key, Scene],
) -> None:
    """Add a channel's orbitals to `fields` and `scenes`. Each rank makes its share."""
    listed = _choose(result, channel, wanted)
    sampled = listed
    if sum(each.orbitals for each in result.channels) <= MOST_SAMPLED:
        sampled = np.arange(channel.orbitals)
    own_fields = {}
    own_scenes = {}
    for found in volumes(orbitals, channel, sampled, world):
        for n, volume in found.items():
            own_fields[channel.spin, n] = sampled_field(volume.amplitude, channel.centres[n])
            if wanted.gallery is not None and n in listed:
                parts = build_scene(volume.amplitude, channel.centres[n])
                own_scenes[channel.spin, n] = Scene(orbital_title(channel, n), parts)
    for more_fields, more_scenes in world.allgather_objects((own_fields, own_scenes)):
        fields.update(more_fields)
        scenes.update(more_scenes)
