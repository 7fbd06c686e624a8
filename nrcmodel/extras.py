"""Optional dependencies."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import TypeVar

Item = TypeVar("Item")


def require(module: str, extra: str, package: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}, from nrcmodel's extra '{extra}'. Run `pip install {package}`, "
            f"or `pip install '.[{extra}]'` in a checkout of nrcmodel."
        ) from error


@contextmanager
def counter(label: str, total: int | None, shown: bool) -> Iterator[Callable[[int], object]]:
    """A function that counts work done, on a bar if it is shown."""
    if not shown:
        yield lambda done: None
        return
    with require("tqdm", "progress", "tqdm").tqdm(total=total, desc=label) as bar:
        yield bar.update


def with_progress(items: Iterable[Item], total: int, label: str, shown: bool) -> Iterable[Item]:
    if not shown:
        return items
    return require("tqdm", "progress", "tqdm").tqdm(items, total=total, desc=label)
