"""A rank's share of its node's cores and memory."""

import os
import resource
import socket
from dataclasses import dataclass
from pathlib import Path

from .comm import Comm


@dataclass(frozen=True)
class NodeShare:
    threads: int
    memory: int


def node_share(comm: Comm) -> NodeShare:
    """Divide each node among its ranks. Thread counts from the environment can only lower ours."""
    if hasattr(os, "sched_getaffinity"):
        cores = os.sched_getaffinity(0)
    else:
        cores = set(range(os.cpu_count() or 1))
    host = socket.gethostname()
    mates = [other for name, other in comm.collect((host, cores)) if name == host]
    threads = max(1, len(cores) // sum(bool(cores & other) for other in mates))
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            threads = max(1, min(threads, int(os.environ[name])))
    return NodeShare(threads, min(comm.collect(node_memory() // len(mates))))


def node_memory() -> int:
    """Bytes that this job may use on this node: the least that RAM, cgroups and SLURM allow."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    megabytes = _number("SLURM_MEM_PER_NODE")
    megabytes = megabytes or _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
    if megabytes:
        limits.append(megabytes * 2**20)
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controller, group = line.split(":", 2)
        name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        folder = Path("/sys/fs/cgroup", controller, group.lstrip("/"))
        for path in [parent / name for parent in (folder, *folder.parents)] if name else []:
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limits)


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0


def peak_memory() -> int:
    """The largest resident size of this process so far, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's size before exec
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
