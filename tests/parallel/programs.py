"""Programs that the tests start under mpirun: python programs.py NAME ARGUMENTS..."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

import pmwf_mpi

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
world = MPI.COMM_WORLD


def sweep(*paths):
    """Every grid of these ranks, in memory and streamed, against one process."""
    grids = [(k, world.size // k) for k in range(1, world.size + 1) if world.size % k == 0]
    for path in paths:
        for objective in ("pm", "pm-resta", "boys"):
            serial = None
            if world.rank == 0:
                serial = pmwf_mpi.localize(
                    path, objective=objective, accuracy=1e-3, comm=MPI.COMM_SELF
                )
            serial = world.bcast(serial)
            for grid in grids:
                for memory in (None, 0) if objective == "pm" else (None,):
                    result = pmwf_mpi.localize(
                        path, objective=objective, accuracy=1e-3, grid=grid, memory=memory
                    )
                    assert np.allclose(result.charges, serial.charges, atol=1e-7)
                    for ours, theirs in zip(result.channels, serial.channels, strict=True):
                        assert abs(ours.value - theirs.value) <= 1e-7 * theirs.value, (path, grid)
                        assert np.allclose(
                            np.sort(ours.spreads), np.sort(theirs.spreads), rtol=1e-3
                        )
                        assert len(set(world.allgather(ours.W.tobytes()))) == 1


def products():
    """Products and polar factors of matrices that are split by rows, against NumPy's whole ones."""
    from pmwf_mpi.crystal.mesh import Mesh
    from pmwf_mpi.gauge.matrices import polar
    from pmwf_mpi.parallel import products
    from pmwf_mpi.parallel.comm import connect
    from pmwf_mpi.parallel.grid import ProcessGrid

    products.PANEL = 150
    products.STRIP_ROWS = 20
    products.HALVED_ROWS = 30
    rng, count = np.random.default_rng(0), products.FEW_ROWS + 11
    for kpoints, kind in ((1, float), (2, complex)):
        mesh = Mesh(np.array([kpoints, 1, 1]), np.zeros(3), np.eye(3, dtype=int))
        processes = ProcessGrid(connect(), (1, world.size), mesh)
        own = processes.own_rows(count)
        a, b = rng.standard_normal((2, kpoints, count, 4 * count)).view(kind)
        left, _, right = np.linalg.svd(a, full_matrices=False)
        assert abs(polar(processes, a[:, own], count) - (left @ right)[:, own]).max() < 1e-10
        # Even shares, ragged ones with an empty one, and so many that no teams are formed.
        for rows in (own, slice(3 * world.rank), slice(None)):
            found = products.multiply(processes, left[:, rows], b[:, own])
            assert np.allclose(found, left[:, rows] @ b)
            found = products.multiply_transposed(processes, a[:, rows], b[:, own], count)
            assert np.allclose(found, a[:, rows] @ b.swapaxes(1, 2))
        found = products.summed_overlaps(processes.along_atoms, left[:, own], b[:, own])
        assert np.allclose(found, (left.conj().swapaxes(1, 2) @ b)[:, own])
        weighted = a * rng.standard_normal(a.shape[2])
        found = products.hermitian_product(processes, weighted[:, own], a[:, own], count)
        assert np.allclose(found, (weighted @ a.conj().swapaxes(1, 2))[:, own])
        hermitian = weighted @ a.conj().swapaxes(1, 2)
        unit = np.tile(np.eye(count, dtype=kind), (kpoints, 1, 1))
        half = products.multiply_half(processes, hermitian[:, own].copy(), unit[:, own])
        half = processes.along_atoms.allgather(half, axis=1)
        assert np.allclose(half + half.conj().swapaxes(1, 2), hermitian)
    _sparse_products(processes.along_atoms, own, rng, count)


def _sparse_products(comm, own, rng, count):
    from pmwf_mpi.parallel.sparse_rows import SampledColumns, SparseRows

    a, b = rng.standard_normal((2, count, 600))
    x = rng.standard_normal((count, count))
    # The later ranks keep nothing.
    kept = (rng.random(x.shape) < 0.02) & (np.arange(count)[:, None] < count // 2)
    found = SparseRows(comm, x[own], kept[own]).multiply(b[own], 1 / 3)
    assert np.allclose(found, ((x * kept) @ b)[own] / 3)
    found = SampledColumns.covering(comm, kept[own]).multiply_transposed(a[own], b[own], np.nan)
    sampled = ~np.isnan(found)
    assert sampled[kept[own]].all()
    assert sampled.mean() < 0.7
    assert np.allclose(found[sampled], (a @ b.T)[own][sampled])


def opening():
    """The first rank's answers reach all; so does an error of any rank, at any point."""
    import pytest

    from pmwf_mpi.parallel.comm import connect
    from pmwf_mpi.readers.shared import once, open_on_all

    def refuse():
        raise pmwf_mpi.InputError(f"refused by {world.rank}")

    def opener(failing=(), step=None):
        answers = []
        for number in range(3):
            if world.rank in failing and number == step:
                refuse()
            with pytest.raises(pmwf_mpi.InputError):
                once(refuse)
            answers.append(once(np.add, number, 10 * world.rank))
        return answers

    comm = connect()
    for failing in ([0], [1], [0, 2], [1, 2]):
        for step in range(3):
            with pytest.raises(pmwf_mpi.InputError, match=f"refused by {failing[0]}"):
                open_on_all(comm, partial(opener, failing, step))
    with pytest.raises(pmwf_mpi.InputError, match="do not see the same input"):
        open_on_all(comm, lambda: [once(int) for _ in range(1 + world.rank)])
    assert open_on_all(comm, opener) == [0, 1, 2]


def as_if_dense(path, folder, *options):
    """`pmwf localize` on entangled bands in the single precision of a dense mesh."""
    from pmwf_mpi.cli import main
    from pmwf_mpi.problem import numerics

    numerics.LARGE_ENTANGLED = 0
    sys.exit(main(["localize", path, "-o", folder, *options]))


def as_if_large(path, folder, *options):
    """`pmwf localize` on all the paths of a large cell. Its W must never be gathered."""
    from dataclasses import replace

    from pmwf_mpi.charges import candidates, waves
    from pmwf_mpi.cli import main
    from pmwf_mpi.common import deferred
    from pmwf_mpi.gauge import tangents
    from pmwf_mpi.gauge.gauge import Gauge
    from pmwf_mpi.parallel import products, rows
    from pmwf_mpi.run import plan

    usual = plan.numerics_for
    large = {"sparse_from": 0, "sketch_screen_from": 0, "single_scans_from": 0}
    plan.numerics_for = lambda *given: replace(usual(*given), **large)
    deferred.LARGE_BYTES = 2000
    waves.WAVE_BYTES = 0
    candidates.GROUPING_FROM = 0
    tangents.SPARSE_COST = tangents.SAMPLED_COST = 0
    rows.PANEL_BYTES = 2**16
    products.PANEL_BYTES = 2**13
    products.HALVED_ROWS = 40
    Gauge.allgather = None
    sys.exit(main(["localize", path, "-o", folder, *options]))


def one_without_kernels(path, folder, *options):
    from pmwf_mpi.cli import main
    from pmwf_mpi.common import compiled

    if world.rank == 1:
        compiled.kernels = None
    sys.exit(main(["localize", path, "-o", folder, *options]))


def projected_on_the_grid(path, folder):
    """The grid's projections are those of the plane waves, and make the bands orthonormal."""
    from pmwf_mpi.orbitals import grid_projections
    from pmwf_mpi.orbitals.bands import occupied_bands
    from pmwf_mpi.orbitals.prepare import prepared
    from pmwf_mpi.orbitals.stream import own_batches
    from pmwf_mpi.parallel.comm import connect
    from pmwf_mpi.parallel.grid import ProcessGrid
    from pmwf_mpi.readers import open_input

    orbitals = open_input(Path(path), datasets=Path(folder))
    sets = [occupied_bands(orbitals, spin) for spin in range(orbitals.n_spins)]
    processes = ProcessGrid(connect(), (1, world.size), orbitals.mesh)

    def projections():
        with prepared(orbitals, sets, processes, np.dtype(np.float32), None) as ready:
            done = ready.orbitals
            assert done.overlap_error < 2e-5
            own_p = [
                done.read(bands.spin, k, batch).projections.ravel()
                for bands in sets
                for k in processes.own_kpoints
                for batch in own_batches(done, bands, processes.along_atoms)
            ]
        return processes.world.allgather(np.concatenate([np.zeros(0, complex), *own_p]))

    expected = projections()
    grid_projections.FEWEST_PROJECTORS = 0
    assert 0 < abs(projections() - expected).max() < 2e-5 * abs(expected).max()


def sketched(path, folder):
    """A screen from a sketch has all that is well above its threshold, and nothing below."""
    from stages import objective_and_start

    from pmwf_mpi.charges.amplitudes import Amplitudes
    from pmwf_mpi.parallel.comm import connect

    objective, state = objective_and_start(Path(path), Path(folder), connect(), grid=(2, 2))
    count = state.gauge.n_orbitals
    peaks = np.zeros((16, count))
    for patch in objective.amplitudes.patches(state.gauge):
        peaks[np.ix_(patch.cluster.atoms, patch.own)] = patch.charge_Rna.max(axis=0).T
    peaks = world.allreduce(peaks)
    screened = Amplitudes(objective.amplitudes.clusters, threshold=0.03, sketch_from=0)
    for _, patches in screened.waves(state.gauge.with_precision(np.float32), refresh=True):
        for patch in patches:
            expected = peaks[np.ix_(patch.cluster.atoms, patch.own)]
            assert np.allclose(patch.charge_Rna.max(axis=0).T, expected, atol=1e-5)
    seen = np.unpackbits(screened.allgather_screen(), axis=1, count=count).astype(bool)
    assert seen[peaks > 0.3].all() and not seen[peaks < 0.0299].any()
    assert seen.sum() > 0.95 * (peaks > 0.03).sum()


def copies(path, folder):
    """After every step, a neighbour's copy of some rows of W^k has their owner's bits."""
    from stages import objective_and_start

    from pmwf_mpi.optimize.ascent import Stopping, maximize
    from pmwf_mpi.parallel.comm import connect

    options = {"objective": "boys", "grid": (3, 2), "guess": "random"}
    boys, state = objective_and_start(Path(path), Path(folder), connect(), **options)
    neighbours = boys._position._neighbours
    assert neighbours._graph.Get_topology() == MPI.DIST_GRAPH

    def check():
        u_qnb = state.gauge.u_qnb
        held = [*zip(boys.processes.own_kpoints, u_qnb, strict=True)]
        held += zip(neighbours.needed, neighbours.alltoall(u_qnb), strict=True)
        own = [(k, state.gauge.own.start, u.tobytes()) for k, u in held]
        versions = {item for items in world.allgather(own) for item in items}
        assert len(versions) == 2 * len(boys.processes.mesh)

    assert maximize(boys, state, Stopping(1e-5, 200, stability=True), print, check).converged
    assert state.iteration > 5


def live(path):
    """A calculator that is itself parallel, against one process on the same orbitals."""
    from gpaw import GPAW
    from small_systems import SMALL

    build, settings = SMALL["sic_pw"]
    atoms = build()
    atoms.calc = GPAW(
        xc="PBE",
        symmetry="off",
        occupations={"name": "fermi-dirac", "width": 0},
        txt=None,
        parallel={"domain": 1},
        **settings,
    )
    atoms.get_potential_energy()
    assert atoms.calc.world.size == 2
    value = pmwf_mpi.localize(atoms.calc, accuracy=1e-3).channels[0].value
    atoms.calc.write(path, mode="all")
    alone = pmwf_mpi.localize(path, accuracy=1e-3, comm=MPI.COMM_SELF).channels[0].value
    assert abs(value / alone - 1) < 1e-7, (value, alone)


def alone():
    """Each rank on a communicator of its own still gets only its part of the node."""
    from pmwf_mpi.parallel.comm import connect
    from pmwf_mpi.parallel.node import node_memory, node_share

    assert node_share(connect(MPI.COMM_SELF)).memory == node_memory() // world.size


def stopped_build(path, folder, stop_at):
    """Rank 0 gets a signal once this part of the build is done."""
    import os
    import signal

    from pmwf_mpi.charges import grid_sampler
    from pmwf_mpi.common.log import Log
    from pmwf_mpi.orbitals import stream

    stream.LARGEST_BATCH = stream.SMALLEST_BATCH = grid_sampler.BANDS_PER_PRODUCT = 1

    def progress(self, label, fraction):
        if world.rank == 0 and fraction >= float(stop_at):
            os.kill(os.getpid(), signal.SIGUSR1)

    Log.progress = progress
    pmwf_mpi.localize(path, folder)


def failing(path):
    """One rank meets an error that the others cannot know of."""
    from pmwf_mpi.charges.store import BlockStore

    if world.rank == 1:
        BlockStore.add = None
    pmwf_mpi.localize(path)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
