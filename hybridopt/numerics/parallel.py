"""Independent jobs on processes or a Dask cluster, with results that do not depend on where they ran."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..base.errors import HybridoptError, InputError, SolveError, import_extra, quietly
from ..base.progress import Progress, silenced
from ..base.status import Status
from .interrupts import Interrupt

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Failure:
    """Stands in the list of results for a job that raised."""

    reason: str
    status: Status = Status.FAILED

    def error(self, context: str = "") -> HybridoptError:
        """The exception to raise for it. Bad input speaks for itself, and needs no `context`."""
        if self.status is Status.BAD_INPUT:
            return InputError(self.reason)
        return SolveError(context + self.reason, self.status)


def successes(results: Sequence[Outcome | Failure], what: str) -> list[Outcome]:
    """The results that are no failures. If there is none, the first failure is raised."""
    failures = [result for result in results if isinstance(result, Failure)]
    if len(failures) == len(results):
        raise failures[0].error(f"every {what} failed. The first: ")
    return [result for result in results if not isinstance(result, Failure)]


def seeds(seed: int, count: int) -> list[int]:
    """Independent seeds, of which the first ones do not depend on `count`."""
    return [int(np.random.SeedSequence([seed, k]).generate_state(1)[0]) for k in range(count)]


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - its BLAS must be loaded to be found

    return ThreadpoolController()


def one_thread() -> Any:
    """Threaded BLAS rounds differently, and is slower on matrices of this size."""
    return _controller().limit(limits=1)


def run_jobs(
    jobs: Sequence[Callable[[], Outcome]], label: str, workers: int = 1, scheduler: str | None = None
) -> list[Outcome | Failure]:
    """Each job's result, or its Failure, in order. `workers=-1` uses every core."""
    if not isinstance(workers, int) or workers == 0:
        raise InputError(f"jobs is {workers!r}. Give a number of processes, or -1 for all cores.")
    results = []
    with Progress(label, len(jobs)) as progress, Interrupt() as interrupt:
        for result in _results(jobs, workers, scheduler):
            results.append(result)
            progress.advance()
            if interrupt.requested:
                break
    return results + [Failure("it was interrupted", Status.INTERRUPTED)] * (len(jobs) - len(results))


def _results(jobs: Sequence[Callable[[], Any]], workers: int, scheduler: str | None) -> Iterator[Any]:
    if scheduler is None and (workers == 1 or len(jobs) < 2):
        yield from map(_guarded, jobs)
        return
    from joblib import Parallel, delayed
    from joblib.externals.loky import BrokenProcessPool

    if scheduler is not None:
        with _cluster(scheduler):
            yield from Parallel(-1)(delayed(_guarded)(job) for job in jobs)
        return
    done = 0
    with contextlib.suppress(BrokenProcessPool):
        for result in Parallel(workers, return_as="generator", batch_size=1)(map(delayed(_guarded), jobs)):
            done += 1
            yield result
    for job in jobs[done:]:  # a worker died, and only running the rest one by one tells whose fault it was
        try:
            yield Parallel(workers)([delayed(_guarded)(job)])[0]
        except BrokenProcessPool:
            yield Failure("its process died, perhaps for lack of memory")


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[None]:
    from joblib import parallel_config

    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client, parallel_config(backend="dask"):
        if max(client.nthreads().values(), default=1) > 1:
            raise InputError("IPOPT is not thread-safe. Start the Dask workers with --nthreads 1.")
        yield


def _guarded(job: Callable[[], Any]) -> Any:
    try:
        with quietly(), silenced(), one_thread():
            return job()
    except InputError as error:
        return Failure(str(error), Status.BAD_INPUT)
    except SolveError as error:
        return Failure(str(error), error.status)
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")
