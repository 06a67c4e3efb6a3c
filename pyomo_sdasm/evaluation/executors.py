"""Where evaluations run: in this thread, in local processes, on Dask, or on the user's executor."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from pyomo_sdasm.errors import InputError, ModelError
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.evaluation.pool import Pool

T = TypeVar("T")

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
    import cloudpickle

    try:
        payload = cloudpickle.dumps((function, args))
    except Exception as error:  # a user's __reduce__ may raise anything
        raise ModelError(
            f"the function cannot be sent to a worker process ({describe(error)}); open files, "
            "locks and connections inside it, or run with one worker"
        ) from error
    return executor.submit(_call_pickled, payload)


@contextmanager
def open_executor(workers: int = 1, scheduler: str | None = None) -> Iterator[tuple[Executor, int]]:
    """Yield an executor, and how many evaluations to keep running on it.

    `workers=0` asks for the default: one locally, and a Dask cluster's total threads.
    """
    if workers < 0:
        raise InputError(f"workers cannot be negative, received {workers}")
    if scheduler is not None:
        with _connect(scheduler) as client:
            threads = sum(client.nthreads().values())
            yield client.get_executor(pure=False), workers or max(threads, 1)
    elif workers <= 1:
        yield Inline(), 1
    else:
        pool = Pool(workers)
        try:
            yield pool, workers
        except BaseException:
            pool.shutdown(wait=False)
            raise
        pool.shutdown()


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


def _call_pickled(payload: bytes) -> Any:
    import cloudpickle

    function, args = cloudpickle.loads(payload)
    return function(*args)
