"""Giving freed memory back to the system."""

import ctypes


def return_freed_memory() -> None:
    """Before large arrays are made. glibc keeps the room of freed smaller ones, and cannot use it.

    Other C libraries have no such call.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)
