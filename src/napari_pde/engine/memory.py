"""Refuse what cannot fit in memory, before the system starts to swap."""

_SURELY_FITS = 2**28  # below this, asking the system would cost more than it saves


def size_text(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"


def available_memory() -> int:
    import psutil

    return psutil.virtual_memory().available


def require_memory(size: int, what: str, way_out: str) -> None:
    if size > _SURELY_FITS and size > (free := available_memory()):
        raise MemoryError(
            f"{what} needs {size_text(size)} of memory and {size_text(free)} is free; {way_out}"
        )
