"""Call a solver in a process of its own, which can be ended at once and whose death is a value.

Starting one takes about a second, so it is kept for later calls. It is not forked, since a fork
would lack the threads that Clarabel's factorisation waits for.
"""

from __future__ import annotations

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from nrcmodel.linalg.arrays import gigabytes
from nrcmodel.solvers.conic.demands import spare_memory
from nrcmodel.solvers.outcomes import Failure, too_large
from nrcmodel.solvers.tolerances import Tolerances

_POLL = 0.05  # seconds between looks at the clock
# What the solvers print goes to standard error, so that it cannot mix with the answers.
_MAIN = f"""
import os, sys
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve(sys.stdin.buffer, answers)
"""

T = TypeVar("T")


class _Worker:
    def __init__(self, verbose: bool) -> None:
        self.owner = (os.getpid(), verbose)
        self.has_started = False
        self.reply: tuple[Any, BaseException | None] | None = None  # the result, or the error
        self._process = subprocess.Popen(
            [sys.executable, "-c", _MAIN, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if verbose else subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the caller to act on
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, call: Callable[[], Any], memory: int, tolerances: Tolerances) -> Failure | None:
        """Set ``reply``, which stays None if the process dies; or give the limit it met."""
        self.reply = None
        exchange = threading.Thread(target=self._exchange, args=(call, memory), daemon=True)
        exchange.start()
        while exchange.is_alive():
            if limit := tolerances.exhausted():
                return limit
            exchange.join(_POLL)
        return None

    def _exchange(self, call: Callable[[], Any], memory: int) -> None:
        questions, answers = self._process.stdin, self._process.stdout
        assert questions is not None and answers is not None
        with suppress(OSError, EOFError, ValueError, MemoryError, pickle.UnpicklingError):
            self.has_started = self.has_started or pickle.load(answers)
            _send((call, memory), questions)
            self.reply = pickle.load(answers)

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            assert pipe is not None
            with suppress(OSError):
                pipe.close()


_IDLE: list[_Worker] = []
_IDLE_LOCK = threading.Lock()


def isolated(
    solver: str, call: Callable[[], T], tolerances: Tolerances, verbose: bool = False
) -> T | Failure:
    """The result of a call that can be pickled. Where no process can be started, it runs here."""
    worker, memory = _idle_worker(verbose) or _new_worker(verbose), spare_memory()
    if worker is None:
        return call()
    try:
        limit = worker.ask(call, memory, tolerances)
    except BaseException:
        worker.end()
        raise
    if limit is None and worker.reply is not None:
        (result, error), worker.reply = worker.reply, None
        with _IDLE_LOCK:
            _IDLE.append(worker)
        if error is not None:
            raise error
        return result
    worker.end()
    if limit is None and not worker.has_started:
        return call()
    return limit or too_large(f"{solver} died, most likely as its {gigabytes(memory)} ran out")


def _idle_worker(verbose: bool) -> _Worker | None:
    """A forked process inherits the list, but must not use its parent's workers."""
    with _IDLE_LOCK:
        worker = next((w for w in _IDLE if w.owner == (os.getpid(), verbose)), None)
        if worker is None:
            return None
        _IDLE.remove(worker)
    if worker.is_alive:
        return worker
    worker.end()
    return None


def _new_worker(verbose: bool) -> _Worker | None:
    if not sys.executable or getattr(sys, "frozen", False):  # then that is the application itself
        return None
    try:
        return _Worker(verbose)
    except OSError:
        return None


@atexit.register
def _end_idle_workers() -> None:
    for worker in _IDLE:
        if worker.owner[0] == os.getpid():
            worker.end()


def _send(message: Any, pipe: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve(questions: Any, answers: Any) -> None:
    """The worker's side: answer calls until the caller has gone."""
    threading.Thread(target=_follow_parent, args=(os.getppid(),), daemon=True).start()
    _send(True, answers)
    with suppress(EOFError):
        while True:
            _send(_reply(*pickle.load(questions)), answers)


def _follow_parent(parent: int) -> None:
    """A caller that is killed must not leave a solver running."""
    pause = threading.Event()
    while os.getppid() == parent:
        pause.wait(1.0)
    os._exit(0)


def _reply(call: Callable[[], Any], memory: int) -> tuple[Any, BaseException | None]:
    _limit_memory(memory)
    try:
        return call(), None
    except Exception as error:
        return None, error
    except BaseException as panic:  # its class cannot be pickled
        return None, RuntimeError(str(panic))


def _limit_memory(memory: int) -> None:
    """So that this process fails, before the system picks one to kill."""
    with suppress(ImportError, OSError, ValueError):
        import resource  # Windows has none

        resource.setrlimit(
            resource.RLIMIT_DATA, (memory, resource.getrlimit(resource.RLIMIT_DATA)[1])
        )
