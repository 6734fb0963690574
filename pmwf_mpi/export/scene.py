"""An orbital's isosurfaces with its atoms and bonds, as coloured triangles (the axis t)."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.data.colors import jmol_colors
from scipy import ndimage
from scipy.spatial import ConvexHull, cKDTree

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.chemistry import NO_METAL_NUMBERS
from pmwf_mpi.export.volume import Volume
from pmwf_mpi.properties.dipoles import BOND_STRETCH

# RGBA. Blue and orange stay apart for colour-blind readers, and the atoms show through them.
LOBE_COLOURS = {1: [0.16, 0.44, 0.86, 0.8], -1: [0.95, 0.55, 0.12, 0.8]}
STICK_COLOUR = [0.7, 0.7, 0.7, 1.0]
# Jmol's hydrogen is as white as the page.
ATOM_BRIGHTNESS = 0.9

# The atoms shown are those within REACH (Å) of the centre, or within SHELL (Å) beyond the nearest
# one: a bond and its neighbours. An orbital far from all atoms counts as FARTHEST (Å) from one.
REACH = 3.3
SHELL = 2.0
FARTHEST = 9.0
MOST_ATOMS = 24
# No stick is longer (Å), even between large atoms.
LONGEST_BOND = 3.5

# Balls and sticks are thin, so as not to hide the lobes. A ball's radius is BALL_BASE (Å) plus
# BALL_GROWTH times the covalent radius.
BALL_BASE = 0.12
BALL_GROWTH = 0.17
BALL_POINTS = 70
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
STICK_RADIUS = 0.07
STICK_SIDES = 6
# The part of a bond, at each end, that is left to the ball.
STICK_GAP = 0.15
# Short pieces sort by depth better than one long one.
STICK_PIECES = 3

# Lobes are resampled to this many points across, which gives a few thousand triangles whatever
# their size. A larger zoom would only show the interpolation.
LOBE_POINTS = 28
MOST_ZOOM = 4.0
# Points kept around the isosurface, for the splines.
LOBE_MARGIN = 2

# A turn by 60° about x, so that a flat molecule and its π lobes are both seen.
TILT = np.array([[1, 0, 0], [0, 0.5, 0.866], [0, -0.866, 0.5]])
# The light comes from the upper left. viewer.js has the same constants.
LIGHT = np.array([-0.3, 0.4, 0.866])
AMBIENT = 0.45
DIFFUSE = 0.55
# Keeps a triangle without area from dividing by zero.
TINY_AREA = 1e-30


@dataclass
class Part:
    """Triangles, counter-clockwise from outside, of one RGBA colour."""

    vertices_pv: Array
    faces_tp: Array
    colour: list[float]


@dataclass
class Scene:
    """The picture of one orbital."""

    title: str
    parts: list[Part]


def build_scene(volume: Volume, centre_v: Array) -> list[Part]:
    """Centred on the orbital, and turned so that the atoms are seen from a little above."""
    atoms = atoms_near(volume.atoms, centre_v)
    parts = _lobes(volume) + _balls(atoms) + _bonds(atoms)
    view_vv = view(atoms.positions - centre_v)
    for part in parts:
        part.vertices_pv = (part.vertices_pv - centre_v) @ view_vv.T
    return parts


def projected(parts: list[Part]) -> tuple[Array, Array]:
    """The triangles that face the viewer, back to front, and their lit colours."""
    corners_tpv = np.vstack([part.vertices_pv[part.faces_tp] for part in parts])
    colours_tx = np.vstack([np.tile(part.colour, (len(part.faces_tp), 1)) for part in parts])
    normals_tv = _normals(corners_tpv)
    normals_tv /= np.linalg.norm(normals_tv, axis=1, keepdims=True) + TINY_AREA
    brightness_t = AMBIENT + DIFFUSE * np.maximum(normals_tv @ LIGHT, 0)
    colours_tx[:, :3] *= brightness_t[:, None]

    heights_t = corners_tpv[:, :, 2].sum(axis=1)
    order_t = np.argsort(heights_t)
    facing_t = order_t[normals_tv[order_t, 2] > 0]
    return corners_tpv[facing_t, :, :2], colours_tx[facing_t].clip(0, 1)


def atoms_near(atoms: Atoms, centre_v: Array) -> Atoms:
    distances_a = np.linalg.norm(atoms.positions - centre_v, axis=1)
    reach = max(REACH, distances_a.min(initial=FARTHEST) + SHELL)
    nearest_a = np.argsort(distances_a)[:MOST_ATOMS]
    return atoms[nearest_a[distances_a[nearest_a] < reach]]


def view(offsets_av: Array) -> Array:
    """The rotation to the principal axes of the nearest atoms, longest first, and then TILT."""
    distances_a = np.linalg.norm(offsets_av, axis=1)
    weighted_av = offsets_av * np.exp(-distances_a)[:, None]
    _, vectors_vv = np.linalg.eigh(weighted_av.T @ weighted_av)
    axes_vv = vectors_vv.T[::-1]
    axes_vv[2] *= np.linalg.det(axes_vv)  # a mirror image would turn the triangles inside out
    return TILT @ axes_vv


def _lobes(volume: Volume) -> list[Part]:
    """The surfaces ψ = ±isovalue, by scikit-image's marching cubes.

    Lewiner, Lopes, Vieira and Tavares, J. Graph. Tools 8 (2), 1 (2003).
    """
    from skimage.measure import marching_cubes

    level = volume.isovalue
    coarse_ppp, corner_c = cropped(volume.values, level)
    fine_ppp, spacing_c = resampled(coarse_ppp)
    parts = []
    for sign, colour in LOBE_COLOURS.items():
        signed_ppp = sign * fine_ppp
        if signed_ppp.max() > level:
            # A layer of zeros closes the surface at the edge of the box.
            padded_pc, faces_tp, _, _ = marching_cubes(np.pad(signed_ppp, 1), level)
            indices_pc = corner_c + (padded_pc - 1) * spacing_c
            vertices_pv = volume.origin + indices_pc @ volume.steps
            parts.append(Part(vertices_pv, _outward(vertices_pv, faces_tp), colour))
    return parts


def cropped(values_ppp: Array, level: float) -> tuple[Array, Array]:
    """The box around |ψ| ≥ level, and the index of its first corner."""
    inside_pc = np.argwhere(abs(values_ppp) >= level)
    start_c = np.maximum(inside_pc.min(axis=0) - LOBE_MARGIN, 0)
    stop_c = inside_pc.max(axis=0) + LOBE_MARGIN + 1
    box = tuple(map(slice, start_c, stop_c))
    return values_ppp[box], start_c


def resampled(values_ppp: Array) -> tuple[Array, Array]:
    """The values on about LOBE_POINTS points across, and the new spacing in units of the old."""
    shape_c = np.array(values_ppp.shape)
    zoom = min(LOBE_POINTS / shape_c.max(), MOST_ZOOM)
    zoom_c = np.maximum(zoom, 2 / shape_c)  # each axis keeps two points
    fine_ppp = ndimage.zoom(values_ppp, zoom_c, mode="nearest")
    return fine_ppp, (shape_c - 1) / (np.array(fine_ppp.shape) - 1)


def _outward(vertices_pv: Array, faces_tp: Array) -> Array:
    """The faces of a closed surface, in the sense that gives it a positive volume."""
    corners_tpv = vertices_pv[faces_tp] - vertices_pv.mean(axis=0)
    if np.linalg.det(corners_tpv).sum() > 0:
        return faces_tp
    return faces_tp[:, ::-1]


def _balls(atoms: Atoms) -> list[Part]:
    sphere_pv = _unit_sphere()
    parts = []
    for position_v, number in zip(atoms.positions, atoms.numbers, strict=True):
        radius = BALL_BASE + BALL_GROWTH * covalent_radii[number]
        rgb = ATOM_BRIGHTNESS * jmol_colors[number]
        parts.append(_hull(position_v + radius * sphere_pv, [*rgb, 1.0]))
    return parts


def _unit_sphere() -> Array:
    """Points on a spiral that turns by the golden angle, which spreads them evenly."""
    z_p = np.linspace(-1, 1, BALL_POINTS)
    radii_p = np.sqrt(1 - z_p * z_p)
    angles_p = GOLDEN_ANGLE * np.arange(BALL_POINTS)
    return np.column_stack([radii_p * np.cos(angles_p), radii_p * np.sin(angles_p), z_p])


def lacks_sticks(numbers_a: Array) -> Array:
    """The metal atoms of a compound, whose covalent radii would join neighbouring cations."""
    metal_a = ~np.isin(numbers_a, NO_METAL_NUMBERS)
    return metal_a & ~metal_a.all()


def _bonds(atoms: Atoms) -> list[Part]:
    positions_av = atoms.positions
    radii_a = covalent_radii[atoms.numbers]
    stickless_a = lacks_sticks(atoms.numbers)
    parts = []
    for a, b in cKDTree(positions_av).query_pairs(LONGEST_BOND):
        length = np.linalg.norm(positions_av[a] - positions_av[b])
        if length < BOND_STRETCH * (radii_a[a] + radii_a[b]) and not stickless_a[[a, b]].all():
            parts += _stick(positions_av[a], positions_av[b])
    return parts


def _stick(start_v: Array, end_v: Array) -> list[Part]:
    _, _, axes_vv = np.linalg.svd([end_v - start_v])
    across_xv = axes_vv[1:]
    angles_p = np.linspace(0, 2 * np.pi, STICK_SIDES, endpoint=False)
    circle_px = np.column_stack([np.cos(angles_p), np.sin(angles_p)])
    ring_pv = STICK_RADIUS * circle_px @ across_xv

    first_v = (1 - STICK_GAP) * start_v + STICK_GAP * end_v
    last_v = STICK_GAP * start_v + (1 - STICK_GAP) * end_v
    joints_xv = np.linspace(first_v, last_v, STICK_PIECES + 1)
    parts = []
    for bottom_v, top_v in pairwise(joints_xv):
        vertices_pv = np.vstack([ring_pv + bottom_v, ring_pv + top_v])
        parts.append(_hull(vertices_pv, STICK_COLOUR))
    return parts


def _hull(vertices_pv: Array, colour: list[float]) -> Part:
    """The convex hull. Qhull lists the corners of its triangles in either sense."""
    hull = ConvexHull(vertices_pv)
    faces_tp = hull.simplices
    outward_tv = hull.equations[:, :3]
    agrees_t = (_normals(vertices_pv[faces_tp]) * outward_tv).sum(axis=1) > 0
    faces_tp = np.where(agrees_t[:, None], faces_tp, faces_tp[:, ::-1])
    return Part(vertices_pv, faces_tp, colour)


def _normals(corners_tpv: Array) -> Array:
    """By the right-hand rule, and twice as long as each triangle's area."""
    first_tv = corners_tpv[:, 1] - corners_tpv[:, 0]
    second_tv = corners_tpv[:, 2] - corners_tpv[:, 0]
    return np.cross(first_tv, second_tv)
