"""Small helpers on plain arrays. None modifies its input."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from nrcmodel.errors import ModelError

Array: TypeAlias = NDArray[Any]
Features: TypeAlias = Array | sp.sparray  # a row for each sample

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
DENSE_ENTRIES = 1e8  # 0.8 GB: the largest dense matrix that is formed for a mere shortcut
_WORKING_COPIES = 4  # a factorisation or a product holds about this many at once
_ALWAYS_FITS = 1e7  # entries; below this the system need not be asked
_GUESSED_MEMORY = 16 * 2**30  # where it does not tell
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """The bytes that this process may use, under ulimit and in a container too."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_GUESSED_MEMORY]
    with suppress(ImportError):
        import resource  # Windows has none

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # the file says "max" where there is no limit
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def held_memory() -> tuple[int, int]:
    """The bytes that this process has reserved, and those in use; zeros where that is not told."""
    try:
        reserved, resident = Path("/proc/self/statm").read_text().split()[:2]
    except OSError:
        return 0, 0
    page = os.sysconf("SC_PAGE_SIZE")
    return page * int(reserved), page * int(resident)


def gigabytes(count: float) -> str:
    return f"{count / 2**30:,.1f} GB"


def shortage(error: MemoryError) -> str:
    """What ran out. NumPy's error names the array."""
    detail = f" ({error})" if str(error) else ""
    return f"the {gigabytes(machine_memory())} of memory that this process may use ran out{detail}"


@contextmanager
def within_memory() -> Iterator[None]:
    """Refuse a model on which memory runs out although no estimate foresaw it."""
    try:
        yield
    except MemoryError as error:
        raise ModelError(f"The model is too large: {shortage(error)}.") from None


def require_memory(entries: float, what: str, advice: str) -> None:
    """Refuse a matrix that, with its working copies, would not fit in memory."""
    if entries > _ALWAYS_FITS and _WORKING_COPIES * 8 * entries > machine_memory():
        raise ModelError(
            f"{what} needs a dense matrix of {8 * entries / 2**30:.1f} GB and copies of it, "
            f"too large for this machine's {machine_memory() / 2**30:.0f} GB of memory. {advice}"
        )


def length(vector: Array) -> float:
    """The Euclidean norm, without the overhead of numpy.linalg."""
    return float(vector @ vector) ** 0.5


def as_array(value: Any) -> Any:
    """A SciPy sparse value as a dense one; anything else as it is."""
    return value.toarray() if sp.issparse(value) else value


def positive_or_one(values: Array) -> Array:
    """The values with 1 in place of 0, for use as divisors."""
    return np.where(values > 0, values, 1.0)


def ratio(part: float, whole: float) -> float:
    """part / whole, where anything but zero is all of nothing."""
    part, whole = float(part), float(whole)
    return part / whole if whole else float(part > 0)


def ridged_block(matrix: Array, index: Array, ridge: float) -> Array:
    """A copy of these rows and columns, with the ridge added to its diagonal."""
    block = matrix.take(index, 0).take(index, 1)
    block.flat[:: len(block) + 1] += ridge
    return block
