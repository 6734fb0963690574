"""The localized orbitals as the atoms see them: y(R) = (1/N_k) Σ_k exp(ik·R) U^k B^kᵀ."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmwf_mpi.charges.candidates import Search, candidates
from pmwf_mpi.charges.clusters import STACKED_ROWS, Cluster, Clusters, count_clusters
from pmwf_mpi.charges.waves import EVERY_ORBITAL, Listed, Wave, waves_for
from pmwf_mpi.common.arrays import Array, ceil_div, product, squared, with_precision
from pmwf_mpi.common.tables import add_rows
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.numerics import Numerics
from pmwf_mpi.problem.sizes import Sizes

# Smaller stacks than usual, because a sketch keeps every orbital that any of their atoms sees.
SKETCHED_STACK_ROWS = 160
# A confirming scan takes charges this many times above the threshold in double precision, and
# leaves out those this many times below it.
SAFETY = 10
# A large cell keeps its confirmed amplitudes for later, unless a cluster sees more than this.
MOST_KEPT = 512
# Copies of a cluster's amplitudes that are alive during an evaluation.
AMPLITUDE_COPIES = 3.5


@dataclass
class Patch:
    """The orbitals `own` on the images R of a cluster's atoms, with their charges Q^{A,R}_nn.

    `listed` joins the `own` of all k-groups; it is a slice if it holds every orbital.
    """

    cluster: Cluster
    factor_qrb: Array
    listed: Listed
    own: Array
    y_Rnr: Array
    charge_Rna: Array


class Pull(NamedTuple):
    """A cluster's term D B* in the rows of Γ of the `listed` orbitals."""

    listed: Listed
    d_qnr: Array
    factor_qrb: Array


Terms = Callable[[Patch], tuple[float, Array]]


class Amplitudes:
    """With a `threshold`, a cluster sees only the orbitals that had more charge on one atom.

    Those lists are the screen. From `sketch_from` orbitals on, a sketch helps to renew it; from
    `sparse_from` on, an objective may offer a sparse model; from `single_from` on, every scan
    keeps the blocks' precision, and at one k-point a confirming scan's amplitudes are kept.
    """

    def __init__(
        self,
        clusters: Clusters,
        threshold: float | None = None,
        sketch_from: float = np.inf,
        sparse_from: float = np.inf,
        single_from: float = np.inf,
    ) -> None:
        self.clusters = clusters
        self.processes = clusters.processes
        self.threshold = threshold
        self._sketch_from = sketch_from
        self.sparse_from = sparse_from
        self._single_from = single_from
        self._seen: dict[int, Array] = {}  # for each atom, whether it sees each orbital
        self._listed: dict[int, Array] = {}  # for each cluster, by its first atom
        self._kept: dict[int, Patch] = {}  # likewise, without their factors
        self._kept_for: object = None  # the identity of their gauge

    @collective
    def patches(self, gauge: Gauge) -> Iterator[Patch]:
        for _, patches in self.waves(gauge):
            yield from patches

    @collective
    def waves(self, gauge: Gauge, refresh: bool = False) -> Iterator[tuple[Wave, Iterator[Patch]]]:
        """All patches, by the rows of U that they need. `refresh` renews the screen.

        In double precision, the patches then leave out only charges so far below the threshold
        that their terms in the gradient are a few thousandths of the tolerance. Charges near
        the threshold keep the blocks' precision, and come as a patch of their own.
        """
        if refresh and self.threshold is not None:
            yield from self._refreshed(gauge, self.threshold)
            return
        clusters = self.clusters.all
        lists = [self._listed.get(cluster.atoms[0], EVERY_ORBITAL) for cluster in clusters]
        is_known = gauge.identity is self._kept_for
        for wave, numbers in waves_for(gauge, lists, for_sums=is_known):
            if is_known:
                yield wave, (self._recalled(clusters[x]) for x in numbers)
            else:
                yield wave, self._screened(wave, [(clusters[x], lists[x]) for x in numbers])

    @collective
    def _refreshed(self, gauge: Gauge, threshold: float) -> Iterator[tuple[Wave, Iterator[Patch]]]:
        least = threshold
        keeps = False
        if not gauge.is_single:
            least /= SAFETY
        if gauge.n_orbitals >= self._single_from:
            keeps = not gauge.is_single and len(self.processes.mesh) == 1
            gauge = gauge.with_precision(self.clusters.dtype)
        self._kept.clear()
        self._kept_for = None
        for wave, patches in self.scan(gauge, Search(least)):
            patches = self._sifted(wave, patches, threshold, least)
            if keeps and gauge.is_single:
                patches = map(self._keep, patches)
            yield wave, patches
        if keeps and not self.processes.world.allmax(len(self._kept) < len(self.clusters.all)):
            self._kept_for = gauge.identity

    def precision_at(self, gauge: Gauge) -> np.dtype:
        """That of its patches, without a refresh."""
        if gauge.identity is self._kept_for:
            return self.clusters.dtype
        return gauge.dtype

    def _keep(self, patch: Patch) -> Patch:
        first = patch.cluster.atoms[0]
        listed = self._listed[first]
        if len(listed) <= MOST_KEPT:
            kept_n = np.isin(patch.own, listed)
            arrays = (patch.own[kept_n], patch.y_Rnr[:, kept_n], patch.charge_Rna[:, kept_n])
            self._kept[first] = Patch(patch.cluster, np.zeros(0), listed, *arrays)
        return patch

    def _recalled(self, cluster: Cluster) -> Patch:
        return replace(self._kept[cluster.atoms[0]], factor_qrb=self.clusters.factor(cluster))

    @collective
    def pulled_back(self, gauge: Gauge, terms: Terms, refresh: bool = False) -> tuple[float, Array]:
        """This rank's part of the sum of some terms, and its rows of Γ^k = Σ_A D_A^k B_A^k*.

        `terms(patch)` gives a number and D(R), and D^k = Σ_R exp(-ik·R) D(R).
        """
        parts = []

        def pulls(patches: Iterator[Patch]) -> Iterator[Pull]:
            for patch in patches:
                part, d_Rnr = terms(patch)
                parts.append(part)
                yield Pull(patch.listed, self.processes.to_kpoints(d_Rnr, axis=1), patch.factor_qrb)

        waves = ((wave, pulls(patches)) for wave, patches in self.waves(gauge, refresh))
        gamma_qnb = _summed_pulls(waves)
        return sum(parts), gamma_qnb

    @collective
    def pulled_back_from(self, like: Gauge, lists: list[Listed], d_xqnr: list[Array]) -> Array:
        """Γ without U, from each cluster's D^k for some listed orbitals."""

        def pulls(numbers: list[int]) -> Iterator[Pull]:
            for x in numbers:
                yield Pull(lists[x], d_xqnr[x], self.clusters.factor(self.clusters.all[x]))

        waves = waves_for(like, lists, for_sums=True)
        return _summed_pulls((wave, pulls(numbers)) for wave, numbers in waves)

    @collective
    def make_screen(self, gauge: Gauge) -> None:
        """If there is to be one, and no objective has made it."""
        if self.threshold is not None and not self.processes.world.allmax(len(self._seen)):
            for _, patches in self.waves(gauge, refresh=True):
                deque(patches, maxlen=0)

    @collective
    def _screened(self, wave: Wave, items: list[tuple[Cluster, Listed]]) -> Iterator[Patch]:
        for cluster, listed in items:
            yield _patch(wave, cluster, self.clusters.factor(cluster), listed)

    @collective
    def scan(self, gauge: Gauge, search: Search) -> Iterator[tuple[Wave, Iterator[Patch]]]:
        """Patches in the blocks' precision, with all orbitals that the search is for."""
        stacks = self.clusters.stacks(STACKED_ROWS)
        lists: list[Listed] = [EVERY_ORBITAL] * len(stacks)
        if gauge.n_orbitals >= self._sketch_from:
            stacks = self.clusters.stacks(SKETCHED_STACK_ROWS)
            rounded = gauge.with_precision(self.clusters.dtype)
            lists = candidates(self.clusters, rounded, stacks, search)
        for wave, numbers in waves_for(gauge, lists):
            yield wave, self._scanned(wave, [(stacks[x], lists[x]) for x in numbers])

    @collective
    def _scanned(self, wave: Wave, items: list[tuple[list[Cluster], Listed]]) -> Iterator[Patch]:
        """One product serves several clusters."""
        for stack, tried in items:
            rest_qrb = self.clusters.stacked_factor(stack)
            own, rest_Rnr = wave.amplitudes(rest_qrb, tried)
            for cluster in stack:
                factor_qrb, rest_qrb = np.split(rest_qrb, [cluster.n_rows], axis=1)
                y_Rnr, rest_Rnr = np.split(rest_Rnr, [cluster.n_rows], axis=2)
                yield Patch(cluster, factor_qrb, tried, own, y_Rnr, _charges(cluster, y_Rnr))

    @collective
    def _sifted(
        self, wave: Wave, patches: Iterator[Patch], threshold: float, least: float
    ) -> Iterator[Patch]:
        """Renew the screen from scanned patches, and keep what counts of them."""
        along_k = self.processes.along_k
        for patch in patches:
            cluster = patch.cluster
            # Transposed, because NumPy reduces short rows slowly.
            peak_an = np.ascontiguousarray(patch.charge_Rna.max(axis=0).T)
            seen_an = np.zeros((len(peak_an), wave.n_orbitals), bool)
            seen_an[:, patch.listed] = along_k.allgather(peak_an > threshold, axis=1)
            self.see(cluster, seen_an)

            peak_n = peak_an.max(axis=0)
            kept_n = peak_n > least
            if wave.u_qnb.dtype != patch.y_Rnr.dtype:
                large_n = peak_n > SAFETY * threshold
                yield _patch(wave, cluster, patch.factor_qrb, along_k.allgather(patch.own[large_n]))
                kept_n &= ~large_n
            own = patch.own[kept_n]
            y_Rnr = patch.y_Rnr[:, kept_n]
            charge_Rna = patch.charge_Rna[:, kept_n]
            yield Patch(cluster, patch.factor_qrb, along_k.allgather(own), own, y_Rnr, charge_Rna)

    def see(self, cluster: Cluster, seen_an: Array) -> None:
        """Set the screen of a cluster's atoms."""
        self._kept_for = None
        self._seen.update(zip(cluster.atoms, seen_an, strict=True))
        self._listed[cluster.atoms[0]] = np.flatnonzero(seen_an.any(axis=0))

    @collective
    def allgather_screen(self) -> Array | None:
        """The lists of all atoms, as packed bits [atom, orbital]; None if there are none."""
        own_length = max(map(len, self._seen.values()), default=0)
        n_orbitals = int(self.processes.world.allmax(own_length))
        if not n_orbitals:
            return None
        screen = np.zeros((self.clusters.n_atoms, ceil_div(n_orbitals, 8)), np.uint8)
        for atom, seen_n in self._seen.items():
            screen[atom] = np.packbits(seen_n)
        return self.processes.along_atoms.allreduce(screen, "BOR")

    def restore_screen(self, screen: Array, n_orbitals: int) -> None:
        for cluster in self.clusters.all:
            seen_an = np.unpackbits(screen[cluster.atoms], axis=1, count=n_orbitals)
            self.see(cluster, seen_an.astype(bool))


def screened_amplitudes(clusters: Clusters, numerics: Numerics) -> Amplitudes:
    """With a screen, if there are enough orbitals for it to pay."""
    if clusters.n_bands < numerics.screen_from:
        return Amplitudes(clusters)
    return Amplitudes(
        clusters,
        numerics.screened_charge,
        numerics.sketch_screen_from,
        numerics.sparse_from,
        numerics.single_scans_from,
    )


@collective
def _summed_pulls(waves: Iterator[tuple[Wave, Iterator[Pull]]]) -> Array:
    gamma_qnb = None
    for wave, pulls in waves:
        part_qnb = np.zeros(wave.shape, wave.u_qnb.dtype)
        for listed, d_qnr, factor_qrb in pulls:
            add_rows(part_qnb, wave.places(listed), product(d_qnr.conj(), factor_qrb).conj())
        gamma_qnb = wave.exchange.summed(part_qnb, gamma_qnb)
        del part_qnb  # before the next wave is fetched
    assert gamma_qnb is not None
    return gamma_qnb


@collective
def _patch(wave: Wave, cluster: Cluster, factor_qrb: Array, listed: Listed) -> Patch:
    factor_qrb = with_precision(factor_qrb, wave.u_qnb.dtype)
    own, y_Rnr = wave.amplitudes(factor_qrb, listed)
    return Patch(cluster, factor_qrb, listed, own, y_Rnr, _charges(cluster, y_Rnr))


def _charges(cluster: Cluster, y_Rnr: Array) -> Array:
    return product(squared(y_Rnr), with_precision(cluster.metric_ra, y_Rnr.dtype))


def amplitudes_bytes(sizes: Sizes) -> float:
    """Of one cluster, before any screening."""
    n_clusters = count_clusters(sizes.n_own_atoms, sizes.n_bands)
    n_rows = sizes.block_rank * sizes.n_own_atoms / n_clusters
    return AMPLITUDE_COPIES * sizes.n_own_kpoints * sizes.n_orbitals * n_rows * sizes.number_bytes
