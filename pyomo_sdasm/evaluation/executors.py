"""Where evaluations run: in this thread, in local processes, on Dask, or on the user's executor."""

import io
import site
import sys
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle

from pyomo_sdasm.errors import EvaluationError, InputError, ModelError
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.evaluation.pool import Pool

T = TypeVar("T")

MAX_WORKERS = 1000
_CONNECT_SECONDS = 8


class Inline(Executor):
    """Runs each call as it is submitted, in the calling thread, where Ctrl-C can reach it."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def submit(executor: Executor, function: Callable[..., T], *args: Any) -> Future[T]:
    """`executor.submit`, for lambdas and closures too, whatever pickler the executor uses."""
    if isinstance(executor, Inline | ThreadPoolExecutor):
        return executor.submit(function, *args)
    try:
        _Pickler(buffer := io.BytesIO()).dump((function, args))
    except Exception as error:  # a user's __reduce__ may raise anything, as IDAES's blocks do
        raise ModelError(
            f"the function cannot be sent to a worker process ({describe(error)}); open files, "
            "locks and connections inside it, give compare a function that builds the problem, "
            "or run with one worker"
        ) from error
    return executor.submit(_call_pickled, buffer.getvalue(), _own_folders())


class _Pickler(cloudpickle.Pickler):
    """Pyomo.DAE links a state to its derivatives by weak references, which pickle refuses."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is weakref.ReferenceType:
            return _weak, (value(),)
        return super().reducer_override(value)


def _weak(target: Any) -> Any:
    return (lambda: None) if target is None else weakref.ref(target)


@contextmanager
def open_executor(
    workers: int | None = None, scheduler: str | None = None, given: Any = None
) -> Iterator[tuple[Executor, int]]:
    """Yield an executor, and how many evaluations to keep running on it.

    `given` is the user's own executor or Dask client, and is left open. By default `workers` is
    the size of that executor or of the cluster, and otherwise one.
    """
    if workers is not None and not (isinstance(workers, Integral) and 1 <= workers <= MAX_WORKERS):
        raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
    if scheduler is not None:
        with _connect(scheduler) as client, open_executor(workers, given=client) as opened:
            yield opened
    elif given is not None:
        executor = given.get_executor(pure=False) if hasattr(given, "get_executor") else given
        if not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not {given!r}"
            )
        yield executor, workers or _size(executor)
    elif workers is None or workers == 1:
        yield Inline(), 1
    else:
        pool = Pool(workers)
        try:
            yield pool, workers
        except BaseException:
            pool.shutdown(wait=False)
            raise
        pool.shutdown()


def crashed(error: BaseException) -> bool:
    """Whether a future failed because its worker died. Dask fails every task of that worker."""
    return isinstance(error, EvaluationError) or type(error).__name__ == "KilledWorker"


def is_dask(executor: Executor) -> bool:
    return hasattr(getattr(executor, "_client", None), "nthreads")


def _size(executor: Any) -> int:
    """`Executor` has no public size, but the standard pools and Dask's executor store one."""
    if is_dask(executor):
        return max(sum(executor._client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or 1


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'pyomo_sdasm[dask]'") from None
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({describe(error)}); "
            "check that it is running, and give its address as tcp://HOST:PORT"
        ) from None


def _own_folders() -> list[str]:
    """Where the user's modules are imported from, as opposed to Python's and installed ones."""
    installed = (sys.prefix, sys.base_prefix, site.getuserbase())
    folders = [Path(entry).absolute() for entry in sys.path]
    return [str(f) for f in folders if not any(map(f.is_relative_to, installed))]


def _call_pickled(payload: bytes, folders: list[str]) -> Any:
    # A cluster's workers start in another folder, but must import the modules beside the model.
    sys.path += [folder for folder in folders if folder not in sys.path]
    function, args = cloudpickle.loads(payload)
    return function(*args)
