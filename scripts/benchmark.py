"""The benchmarks of docs/performance.md. Run them on a quiet machine.

python scripts/benchmark.py FOLDER [CASE...]

Inputs are made in FOLDER, or reused. Figures are printed, and kept in FOLDER/benchmark.json.
T is one 2000 × 2000 float64 matrix product on one thread, timed before and after each run.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))

import numpy as np
from kill_test import rank_processes
from launch import ENVIRONMENT, command, dedicated, localize, pmwf, python, summary
from systems import ensure
from threadpoolctl import threadpool_limits
from tile import tile
from write_potcar import write_vasp_run

HERE = Path(__file__).parent
Record = dict[str, Any]


def unit() -> float:
    a, times = np.random.default_rng(0).random((2000, 2000)), []
    with threadpool_limits(1):
        for _ in range(5):
            began = time.perf_counter()
            a @ a
            times.append(time.perf_counter() - began)
    return float(np.median(times))


def watched(
    path: Path, folder: Path, *options: Any, ranks: int, env: Record, stop: int = 0
) -> Record:
    """A run's summary, with the seconds of its iterations. It gets a signal in dense one `stop`."""
    arguments = ("-m", "pmwf_mpi", "localize", path, "-o", folder, *options)
    stamps: Record = {"sparse": [], "dense": []}
    launch = command(*arguments, ranks=ranks, timeout=7200)
    with subprocess.Popen(launch, env=ENVIRONMENT | env, stdout=subprocess.PIPE, text=True) as job:
        for line in job.stdout:
            if line.endswith("a process for blocks\n"):
                budget = line.split()[1]
            if re.match(r" +\d+ +\S+ +\S+( +sparse)?$", line):
                stamps["sparse" if "sparse" in line else "dense"].append(time.perf_counter())
                if stop and len(stamps["dense"]) == stop:
                    os.kill(rank_processes(job.pid)[0], signal.SIGUSR1)
    if job.returncode != (75 if stop else 0):
        raise RuntimeError(f"exit status {job.returncode}")
    seconds = {kind: np.diff(t).round(3).tolist() for kind, t in stamps.items()}
    return summary(folder) | seconds | {"budget": budget}


def run(path: Path, *options: Any, ranks: int = 0, megabytes: int = 0) -> Record:
    """One whole process, from start to exit, in a job that has these `megabytes` in all."""
    env = dedicated(ranks) | {"SLURM_MEM_PER_NODE": str(megabytes)}
    folder = Path(tempfile.mkdtemp(dir=path.parent))
    before, began = unit(), time.perf_counter()
    found = watched(path, folder, *options, ranks=ranks, env=env)
    seconds, after = time.perf_counter() - began, unit()
    disk = sum(file.stat().st_size for file in folder.rglob("*.*"))
    shutil.rmtree(folder)
    busiest = {name: max(counts) for name, counts in found["work"].items()}
    if megabytes:  # `info` does not know the job's limit
        options = (*options, "--memory", found["budget"])
    guess = predicted(path, max(ranks, 1), env, *options)
    return {
        "seconds": round(seconds, 2),
        "in T": round(2 * seconds / (before + after), 1),
        "value": sum(channel["value"] for channel in found["channels"]),
        "spread": sum(sum(channel["spreads"]) for channel in found["channels"]),
        "iterations": [channel["iterations"] for channel in found["channels"]],
        "seconds an iteration": {kind: found[kind] for kind in ("sparse", "dense")},
        "stages": {stage: round(spent, 1) for stage, spent in found["seconds"].items()},
        "busiest": busiest,
        "all_flops": sum(found["work"]["flops"]),
        "disk": disk,
        "info over measured": {
            "memory": round(guess["memory"] / busiest["peak_memory"], 2),
            "disk": round(guess["disk"] / disk, 2),
        },
    }


def predicted(path: Path, ranks: int, env: Record, *options: Any) -> Record:
    options = () if "--checkpoint-every" in options else options
    text = pmwf("info", path, "--ranks", ranks, *options, env=env, check=True).stdout
    sizes = re.findall(r"^(memory|disk) +([\d.]+)([KMG])", text, re.MULTILINE)
    return {name: int(float(n) * 1024 ** " KMG".index(prefix)) for name, n, prefix in sizes}


def peer(name: str, path: Path) -> Record:
    began = time.perf_counter()
    done = python(HERE / "peers.py", name, path, timeout=7200, check=True)
    return json.loads(done.stdout.splitlines()[-1]) | {"process": time.perf_counter() - began}


def in_turns(path: Path, repeats: int, *options: Any, ranks: int = 0) -> Record:
    """A default run and another take turns. Other load only slows a run, so the best count."""
    pairs = [(run(path), run(path, *options, ranks=ranks)) for _ in range(repeats)]
    default, other = (min(runs, key=lambda r: r["seconds"]) for runs in zip(*pairs, strict=True))
    return {
        "all runs": [[(r["seconds"], r["in T"]) for r in pair] for pair in pairs],
        "default": default,
        "other": other,
        "speed-up": round(default["seconds"] / other["seconds"], 2),
        "speed-up by pair": sorted(round(a["seconds"] / b["seconds"], 2) for a, b in pairs),
    }


def tiled(data: Path, cell: str, name: str) -> tuple[Path, Record]:
    """A supercell, and the run on its cell that gives the right answer."""
    small, large = ensure(data, cell), data / f"{name}.gpw"
    if not large.exists():
        tile(small, large)
    return large, run(small, "--accuracy", 1e-6)


def si1000(data: Path) -> Record:
    return in_turns(ensure(data, "si1000"), 7, ranks=2)


def si1000_tiled(data: Path) -> Record:
    return in_turns(tiled(data, "si8_k5", "si1000_tiled")[0], 4, ranks=2)


def two_cores(data: Path) -> Record:
    """Speed-ups of two ranks, and of two separate runs at once: all that the cores give."""
    path, _ = tiled(data, "si8_k5", "si1000_tiled")

    def seconds(n_copies: int, ranks: int = 0) -> float:
        with tempfile.TemporaryDirectory(dir=data) as folder, ThreadPoolExecutor() as pool:
            start = partial(localize, path, ranks=ranks, env=dedicated(ranks))
            began = time.perf_counter()
            list(pool.map(start, [Path(folder, str(copy)) for copy in range(n_copies)]))
            return (time.perf_counter() - began) / n_copies

    alone, two_ranks, two_runs = np.transpose(
        [(seconds(1), seconds(1, ranks=2), seconds(2)) for _ in range(7)]
    )
    return {
        "alone": alone.round(1).tolist(),
        "two ranks": sorted((alone / two_ranks).round(2).tolist()),
        "two runs": sorted((alone / two_runs).round(2).tolist()),
    }


def streaming(data: Path) -> Record:
    """The budget is a quarter of the blocks."""
    return in_turns(ensure(data, "si1000"), 2, "--memory", "38M")


def accuracy(data: Path) -> Record:
    return run(ensure(data, "si1000"), "--accuracy", 1e-4, ranks=2)


def checkpoint(data: Path) -> Record:
    """The cost of one checkpoint follows from a run that saves at every chance."""
    return in_turns(ensure(data, "si1000"), 2, "--checkpoint-every", 0)


def sizes(data: Path) -> Record:
    names = {64: "si64_sz", 216: "si216", 512: "si512", 1000: "si1000"}
    return {str(atoms): run(ensure(data, name)) for atoms, name in names.items()}


def gpaw(data: Path) -> Record:
    path = ensure(data, "si64")
    options = ("--objective", "pm-resta", "--weight", "wigner-seitz")
    ours = min((run(path, *options) for _ in range(3)), key=lambda r: r["seconds"])
    return {"ours": ours, "gpaw": peer("gpaw", path)}


def pyscf(data: Path) -> Record:
    return {
        atoms: peer("pyscf", ensure(data, name))
        for atoms, name in (("64", "si64_sz"), ("216", "si216"))
    }


def kpoints(data: Path) -> Record:
    return {
        str(n): peer("pyscf" if n == 8 else "ours", ensure(data, f"si2_pw{n}")) for n in (4, 6, 8)
    }


def plane_waves(data: Path) -> Record:
    path, cell = tiled(data, "si8_pw", "si512_pw")
    return in_turns(path, 3, ranks=2) | {
        "cell": cell,
        "budget": run(path, "--memory", "200M"),
        "216 atoms at 150 eV": in_turns(ensure(data, "si216_pw"), 3, ranks=2),
    }


def datasets(data: Path) -> Record:
    """A gamma-only WAVECAR of 216 atoms with its POTCAR, and without."""
    path, cell = tiled(data, "si8_k3", "si216_tiled")
    folder = data / "si216_vasp"
    if not folder.exists():
        folder.mkdir()
        write_vasp_run(path, folder, gamma_only=True)
    return in_turns(folder / "WAVECAR", 3, "--datasets", "none") | {"cell": cell}


def report(data: Path) -> Record:
    with tempfile.TemporaryDirectory(dir=data) as folder:
        localize(ensure(data, "si1000"), Path(folder), ranks=2, env=dedicated(2))
        began = time.perf_counter()
        pmwf("report", folder, check=True)
        seconds = time.perf_counter() - began
        return {"seconds": round(seconds, 1), "bytes": Path(folder, "report.html").stat().st_size}


def hard(data: Path) -> Record:
    return {name: run(ensure(data, name)) for name in ("mgo64", "water64", "vacancy", "nio")}


def counts(data: Path) -> Record:
    """If every one of n ranks repeats the work r, all of them do r (n - 1) more than one rank."""
    path, _ = tiled(data, "si8_k5", "si1000_tiled")
    runs = {n: run(path, ranks=n) for n in (1, 2, 4, 16, 32)}
    repeated = (runs[16]["all_flops"] - runs[1]["all_flops"]) / 15
    share = round(repeated / runs[16]["busiest"]["flops"], 4)
    return {str(n): found for n, found in runs.items()} | {"repeated share at 16": share}


def si4096(data: Path) -> Record:
    path, cell = tiled(data, "si8_k8", "si4096")
    return {"cell": cell, "tiled": run(path, ranks=2, megabytes=16000)}


def memory(data: Path) -> Record:
    """16 ranks stop in the first dense step with a checkpoint, and go on from it to the end."""
    path, _ = tiled(data, "si8_k8", "si4096")
    with tempfile.TemporaryDirectory(dir=data) as folder:
        runs = [watched(path, Path(folder), ranks=16, env={}, stop=stop) for stop in (1, 0)]
    return {
        "peaks": [max(found["work"]["peak_memory"]) for found in runs],
        "values": [found["channels"][0]["value"] for found in runs],
        "resumed from": runs[1]["channels"][0]["resumed_from"],
        "predicted": predicted(path, 16, {}),
    }


def si8000(data: Path) -> Record:
    path, cell = tiled(data, "si8_k10", "si8000")
    return {"cell": cell, "tiled": run(path, megabytes=16000)}


def wavecar(data: Path) -> Record:
    """A gamma-only WAVECAR of 1,000 atoms with its POTCAR, in a job with 2 GB."""
    path, cell = tiled(data, "si8_pw5", "si1000_pw")
    folder = data / "si1000_vasp"
    if not folder.exists():
        write_vasp_run(path, folder, gamma_only=True)
    return {"cell": cell, "tiled": run(folder / "WAVECAR", megabytes=2000)}


def unlike_silicon(data: Path) -> Record:
    return {
        "si1000": run(tiled(data, "si8_k5", "si1000_tiled")[0]),
        "512 waters": run(tiled(data, "water64_k2", "water512")[0]),
        "minimal basis": run(tiled(data, "water64_sz_k2", "water512_sz")[0]),
        "vacancy": run(ensure(data, "vacancy512")),
    }


def boys(data: Path) -> Record:
    path = ensure(data, "si216")
    ours = in_turns(path, 3, "--objective", "boys")
    return {"pm": ours["default"], "boys": ours["other"]}


def cp2k(data: Path) -> Record:
    return peer("cp2k", ensure(data, "si216")) | boys(data)


def plot(data: Path) -> Record:
    from matplotlib.figure import Figure

    known = json.loads((data / "benchmark.json").read_text())
    lines = {
        "pmwf, whole process": {n: r["seconds"] for n, r in known["sizes"].items() if n != "T"},
        "GPAW, whole process": {"64": known["gpaw"]["gpaw"]["process"]},
    }
    rows = {n: r for n, r in known["pyscf"].items() if n != "T"}
    lines["PySCF, optimizer alone"] = {
        n: min(r[a]["seconds"] for a in ("ciah", "bfgs")) for n, r in rows.items()
    }
    lines["pmwf, optimizer alone"] = {
        n: r["stages"]["optimize"] for n, r in known["sizes"].items() if n not in ("T", *rows)
    }
    lines["pmwf, optimizer alone"] |= {n: r["ours"]["seconds"] for n, r in rows.items()}
    figure = Figure(figsize=(6, 4), layout="tight")
    axes = figure.subplots()
    for label, points in lines.items():
        pairs = sorted((int(atoms), seconds) for atoms, seconds in points.items())
        axes.loglog(*zip(*pairs, strict=True), "o--" if "alone" in label else "s-", label=label)
    axes.set(xlabel="silicon atoms", ylabel="seconds on one core")
    axes.set_xticks([64, 216, 512, 1000], ["64", "216", "512", "1000"])
    axes.set_xticks([], minor=True)
    axes.legend()
    figure.savefig(HERE.parent / "docs/scaling.png", dpi=100)
    return {}


CASES = (
    si1000,
    si1000_tiled,
    two_cores,
    streaming,
    accuracy,
    checkpoint,
    sizes,
    gpaw,
    pyscf,
    kpoints,
    plane_waves,
    datasets,
    report,
    hard,
    counts,
    si4096,
    memory,
    si8000,
    wavecar,
    unlike_silicon,
    boys,
    cp2k,
    plot,
)

if __name__ == "__main__":
    folder, by_name = Path(sys.argv[1]), {case.__name__: case for case in CASES}
    for chosen in sys.argv[2:] or by_name:
        figures = {"T": unit()} | by_name[chosen](folder)
        print(
            chosen, *(f"  {key}: {value}" for key, value in figures.items()), sep="\n", flush=True
        )
        kept = folder / "benchmark.json"
        earlier = json.loads(kept.read_text()) if kept.exists() else {}
        kept.write_text(json.dumps(earlier | {chosen: figures}, indent=1))
