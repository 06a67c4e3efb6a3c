"""Local worker processes, of which one can crash without affecting the others.

One dead worker breaks a whole process pool, and every evaluation in it. So each worker here is a
pool of one, and a thread in the driver waits on it.
"""

import multiprocessing
import os
import queue
import re
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from pyomo_sdasm.errors import EvaluationError

_busy = threading.Lock()  # held in a worker while it runs a task


class Pool(Executor):
    """Persistent workers. A crash fails that worker's future with an `EvaluationError`."""

    def __init__(self, size: int) -> None:
        if os.name == "posix":
            _start_resource_tracker()
        self._workers = [_Worker() for _ in range(size)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(size, initializer=_block_interrupts)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Without `wait`, kill the workers, even those that are running a task."""
        try:
            self._threads.shutdown(wait, cancel_futures=cancel_futures or not wait)
        except BaseException:
            self.shutdown(wait=False)
            raise
        for worker in self._workers:
            worker.close(kill=not wait)

    def _run(self, fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        worker = self._idle.get()
        try:
            return worker.submit(_work, fn, args, kwargs).result()
        except BrokenExecutor as error:
            how = re.search(r"(SIG\w+)\(|EXIT\((\d+)", str(error))
            if how and how[1] == "SIGTERM":  # as at a batch job's time limit
                raise CancelledError("the worker process was terminated") from error
            detail = f" ({how[1] or f'exit code {how[2]}'})" if how else ""
            raise EvaluationError(f"the worker process died{detail}") from error
        finally:
            self._idle.put(worker)


class _Worker:
    """One process, started on first use and again after it has died."""

    def __init__(self) -> None:
        self._executor = _start_executor()
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, fn: Callable[..., Any], *args: Any) -> Future[Any]:
        with self._lock:
            try:
                return self._executor.submit(fn, *args)
            except BrokenExecutor:
                if self._closed:
                    raise
                self._executor.shutdown()
                self._executor = _start_executor()
                return self._executor.submit(fn, *args)

    def close(self, kill: bool) -> None:
        with self._lock:
            self._closed = True
            self._executor.shutdown(kill_workers=kill)


def _start_resource_tracker() -> None:
    """Starting it unblocks SIGINT in the calling thread, so it must not be left to a pool's thread.

    It frees the semaphores of workers that we kill, such as Pyomo's, and need not warn of that.
    """
    from multiprocessing import resource_tracker

    sys.warnoptions.append("ignore:resource_tracker")  # the tracker's interpreter inherits these
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()


def _start_executor() -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, initializer=_prepare_worker, initargs=(os.getpid(),))


def _block_interrupts() -> None:
    # A worker inherits this thread's mask, which shields it until it can ignore Ctrl-C itself.
    if os.name == "posix":
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _prepare_worker(driver: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the driver decides what Ctrl-C means
    # A true function's own spawned processes would inherit loky's start method, and crash.
    multiprocessing.set_start_method(None, force=True)
    threading.Thread(target=_exit_with, args=(driver,), daemon=True).start()


def _exit_with(driver: int) -> None:
    import psutil

    # Not os.getppid(), which on Windows does not change when the parent dies.
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(driver)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    with _busy:
        os._exit(0)


def _work(fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    with _busy:
        return fn(*args, **kwargs)
