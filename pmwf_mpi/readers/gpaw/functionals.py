"""Which setups a GPAW functional uses.

GPAW tells only once it has built the functional, which may need libxc, libvdwxc or a table that
takes minutes to make. So the names here repeat `get_setup_name` of the classes in `gpaw.xc`.
"""

from contextlib import suppress
from typing import Any

from pmwf_mpi.readers.gpaw.native import start_gpaw

# Functionals that borrow the setups of another. The rest have their own.
BORROWERS = {
    "LDA": "TB09 GLLBLDA",
    "PBE": (
        "EXX PBE0 B3LYP HSE03 HSE06 YS-PBE0 TPSS revTPSS M06-L SCAN mBEEF "
        "BEEF-vdW vdW-DF-cx GLLBPBE QNA"
    ),
    "revPBE": "vdW-DF vdW-DF2 optPBE-vdW optB88-vdW C09-vdW",
    "PBEsol": "mBEEF-vdW",
    "GLLB": "GLLBM",
    "GLLBSC": "GLLBSCM",
}
LENDERS = {name: lender for lender, names in BORROWERS.items() for name in names.split()}

# These are known to have their own, so GPAW need not be imported for them.
OWNERS = ("LDA", "PBE", "revPBE", "RPBE", "PBEsol")

# With libvdwxc, all but these take PBE's setups.
LIBVDWXC_LENDERS = {"vdW-DF": "revPBE", "mBEEF-vdW": "PBEsol"}

# Parts of the names of meta-GGAs and of range-separated hybrids, which take PBE's setups
PBE_FAMILIES = ("MGGA", "LCY-", "CAMY-")

SELF_INTERACTION_SUFFIX = "-PZ-SIC"


def setup_name(xc: str | dict[str, Any]) -> str:
    """The last part of a setup's file name, as in O.revPBE, for the `xc` of a .gpw file."""
    settings = _settings(xc)
    name = settings.get("name") or settings["kernel"]
    name = name.removesuffix(SELF_INTERACTION_SUFFIX)
    backend = settings.get("backend")
    if "setup_name" in settings:
        return settings["setup_name"]
    if backend == "libvdwxc":
        return LIBVDWXC_LENDERS.get(name, "PBE")
    if name in LENDERS:
        return LENDERS[name]
    if backend or any(family in name for family in PBE_FAMILIES):
        return "PBE"
    if name in OWNERS:
        return name

    start_gpaw()
    from gpaw.xc import XC

    # GPAW knows some functionals by several names. It raises all kinds of errors without libxc.
    with suppress(Exception):
        return XC(name).get_setup_name()
    return name


def _settings(xc: str | dict[str, Any]) -> dict[str, Any]:
    """GPAW also takes them as text: 'name:key=value:key=value'."""
    if isinstance(xc, dict):
        return xc
    name, *pairs = xc.split(":")
    return {"name": name} | dict(pair.split("=") for pair in pairs)
