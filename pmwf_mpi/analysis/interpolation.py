"""A channel's own judgement of its interpolated bands."""

from pmwf_mpi.common.arrays import with_precision
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.failures import run_on_root
from pmwf_mpi.properties.hamiltonian import on_replicas
from pmwf_mpi.properties.quality import estimated_error
from pmwf_mpi.result import Channel

# eV; Jiang et al., npj Comput. Mater. (2025), count a larger error as a failure.
POOR = 0.02
# One rank works on the whole of H(R), so larger ones are not judged.
MOST_HOPPINGS = 4_000_000


@collective
def judged(channel: Channel, gauge: Gauge, orbitals: BlochOrbitals) -> Channel:
    """With its `interpolation_error`, if it has k-points to interpolate between."""
    processes = gauge.processes
    mesh = processes.mesh
    if len(mesh) == 1 or len(mesh) * gauge.n_orbitals**2 > MOST_HOPPINGS:
        return channel
    assert channel.frozen_window is not None
    low, high = channel.frozen_window

    energy_qb = with_precision(channel.eigenvalues[processes.own_kpoints], gauge.dtype)
    h_qnm = processes.along_atoms.allgather(gauge.overlaps(gauge.masked(energy_qb).u_qnb), axis=1)
    h_kmn = processes.along_k.allgather(h_qnm).swapaxes(1, 2)

    def estimate() -> float:
        model = on_replicas(h_kmn, channel.centres, orbitals.atoms, mesh)
        return estimated_error(model, channel.centres, orbitals.atoms, mesh, (low, high))

    error = run_on_root(processes.world, estimate)
    warnings = list(channel.warnings)
    if error > POOR:
        warnings.append(
            f"spin {channel.spin}: the interpolation is poor, with bands off by about "
            f"{1000 * error:.0f} meV. Use a denser k-mesh, with steps of 0.2/Å, and more bands."
        )
    return channel.changed(interpolation_error=error, warnings=warnings)
