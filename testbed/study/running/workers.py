"""Where batches are simulated: in this process, in worker processes, or on a Dask cluster."""

import itertools
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import cache, partial
from multiprocessing import resource_tracker
from typing import Any

import cloudpickle
import loky
import pyarrow as pa

from testbed.errors import IN_A_BATCH, ConfigError, TestbedError, described, no_exit
from testbed.kernels import notice
from testbed.study.running.costs import Work, estimate, stopwatch
from testbed.study.running.tasks import Perform, Task
from testbed.study.running.user_code import Source, install

Outcome = dict[str, pa.Table] | Exception
"""A batch's tables, or why there are none."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_TRIES = 3
PATIENCE = 10.0
"""Seconds for a scheduler to answer."""
_POLL = 1.0
"""Seconds between two counts of a cluster's workers."""
_START = 2.0
"""Seconds for a worker to start, with its imports."""
_ALONE = threading.Lock()


class Workers:
    """`count` processes on this machine. One is this process itself."""

    def __init__(self, count: int, sources: Mapping[str, Source]) -> None:
        self.count = self.most = count
        self._sources = sources

    def expect(self, work: Iterable[Work], batch: int) -> None:
        """This is about to be performed, in batches of at most this size."""

    def performed(self, perform: Perform, tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """In the order in which they finish. Tasks are drawn only as workers fall free."""
        tasks = iter(tasks)
        first = list(itertools.islice(tasks, self.count))
        tasks = itertools.chain(first, tasks)
        if len(first) < 2:
            yield from ((task, _attempt(partial(perform, task))) for task in tasks)
            return
        executor = self._executor(len(first))
        try:
            while lost := (yield from self._drive(executor, perform, tasks, loky.BrokenProcessPool)):
                for task in lost:  # one at a time, to learn which of them, if any, kills its worker
                    for _ in range(_TRIES - 1):
                        executor = self._executor(len(first))
                        if not (
                            yield from self._drive(executor, perform, iter([task]), loky.BrokenProcessPool)
                        ):
                            break
                    else:
                        yield (
                            task,
                            TestbedError(f"its worker died {_TRIES} times. If memory ran out, lower batch"),
                        )
                executor = self._executor(len(first))
        except BaseException:
            executor.shutdown(kill_workers=True)
            raise

    def close(self) -> None:
        """Worker processes stay for a while, so that the next study need not start them."""

    def _executor(self, size: int) -> Any:
        return loky.get_reusable_executor(
            size, timeout=60, initializer=_serve, initargs=(os.getpid(), _compilations()), env=_ONE_THREAD
        )

    def _submit(self, executor: futures.Executor, task: bytes) -> futures.Future[Outcome]:
        return executor.submit(_perform_packed, self._sources, _search_path(), task)

    def _finished(self, flying: Iterable[futures.Future[Outcome]]) -> set[futures.Future[Outcome]]:
        done = futures.wait(flying, _POLL, futures.FIRST_COMPLETED).done
        while _compilations().acquire(False):
            notice.compiling()
        return done

    def _drive(self, executor: futures.Executor, perform: Perform, tasks: Iterator[Task], fatal: Any) -> Any:
        """Yields outcomes until the tasks are done, or until `fatal`. Returns the tasks that this cut off."""
        flying: dict[futures.Future[Outcome], Task] = {}
        lost: list[Task] = []
        while True:
            for task in () if lost else itertools.islice(tasks, max(2 * self.count - len(flying), 0)):
                try:
                    with _undisturbed():
                        flying[self._submit(executor, _packed(partial(perform, task)))] = task
                except fatal:
                    lost.append(task)
            if not flying:
                return lost
            for future in self._finished(flying):
                task = flying.pop(future)
                try:
                    outcome = future.result()
                except fatal:
                    lost.append(task)
                    continue
                except Exception as error:
                    outcome = TestbedError(f"{type(error).__name__}: {error}")
                yield task, outcome


class AsNeeded(Workers):
    """This process alone, until there is so much work that `most` workers make up for their start."""

    def __init__(self, most: int, sources: Mapping[str, Source]) -> None:
        super().__init__(1, sources)
        self.most, self._enough = most, _START * most / (most - 1)

    def expect(self, work: Iterable[Work], batch: int) -> None:
        seconds = 0.0
        for part in work:
            if self.count < self.most:
                self._consider(seconds := seconds + estimate(part, batch, self._enough - seconds))

    def performed(self, perform: Perform, tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """The estimate may have been too low, so the tasks are timed too. If their number is not known, as
        much work is taken to lie ahead as has been done."""
        total, waiting = len(tasks) if isinstance(tasks, Sized) else None, iter(tasks)
        done, seconds = 0, 0.0
        while self.count < self.most and (task := next(waiting, None)):
            with stopwatch() as elapsed:
                outcome = _attempt(partial(perform, task))
                done, seconds = done + 1, seconds + elapsed()
            self._consider(seconds if total is None else seconds / done * (total - done))
            yield task, outcome
        yield from super().performed(perform, waiting)

    def _consider(self, seconds: float) -> None:
        if seconds >= self._enough:
            self.count = self.most


class Cluster(Workers):
    """The workers of a Dask scheduler. It runs the task of a lost worker again, which is safe, since workers
    write nothing. Workers may join at any time."""

    def __init__(self, address: str, sources: Mapping[str, Source], version: str) -> None:
        try:
            import distributed
        except ImportError:
            raise ConfigError(
                "cluster", 'needs Dask. Install the extra "cluster" of hybrid-testbed'
            ) from None
        try:
            self._client = distributed.Client(address, timeout=PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConfigError("cluster", f"no Dask scheduler answers at {address}: {error}") from None
        self._version, self._counted_at = version, time.monotonic()
        try:
            super().__init__(self._checked_workers(), sources)
        except BaseException:
            self.close()
            raise

    def performed(self, perform: Perform, tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        from distributed.client import ClosedClientError

        executor = self._client.get_executor(pure=False)
        if (
            yield from self._drive(
                executor, perform, iter(tasks), (futures.CancelledError, ClosedClientError)
            )
        ):
            raise TestbedError("the connection to the cluster is lost") from ConnectionError()

    def close(self) -> None:
        self._client.close()

    def _submit(self, executor: futures.Executor, task: bytes) -> futures.Future[Outcome]:
        batch = pickle.dumps(partial(_perform_packed, self._sources, _search_path(), task))
        return executor.submit(_if_alike(self._version), batch)

    def _finished(self, flying: Iterable[futures.Future[Outcome]]) -> set[futures.Future[Outcome]]:
        done = futures.wait(flying, _POLL, futures.FIRST_COMPLETED).done
        for future in done:
            if not future.cancelled() and not future.exception() and isinstance(future.result(), str):
                raise ConfigError("cluster", str(future.result()))
        if time.monotonic() - self._counted_at >= _POLL:
            with suppress(OSError, RuntimeError):  # a lost connection shows in the tasks
                self.count = max(len(self._client.nthreads()), 1)
            self._counted_at = time.monotonic()
        return done

    def _checked_workers(self) -> int:
        try:
            self._client.wait_for_workers(1, timeout=120)
        except TimeoutError:
            raise ConfigError("cluster", "its scheduler has had no worker for two minutes") from None
        found = self._client.run(_if_alike(self._version), None)
        for problem in filter(None, found.values()):
            raise ConfigError("cluster", problem)
        return max(len(found), 1)


def _if_alike(version: str) -> Callable[[bytes | None], Any]:
    """A function that does a batch on a worker with this version, and otherwise says what is wrong. It is
    local, so that it reaches a worker that lacks this package."""

    def checked(batch: bytes | None, dask_worker: Any = None) -> Any:
        from importlib import metadata

        import distributed

        try:
            theirs = metadata.version("hybrid-testbed")
        except metadata.PackageNotFoundError:
            theirs = "not installed"
        if theirs != version:
            address = (dask_worker or distributed.get_worker()).address
            return f"hybrid-testbed is {version} here, and {theirs} on {address}"
        return batch and pickle.loads(batch)()

    return checked


def _attempt(task: Callable[[], Outcome]) -> Outcome:
    try:
        with no_exit():
            return task()
    except Exception as error:
        if not isinstance(error, TestbedError):
            error.add_note(IN_A_BATCH + described(error))
        return error


def _packed(task: Callable[[], Outcome]) -> bytes:
    try:
        return cloudpickle.dumps(task)
    except Exception as error:
        raise ConfigError(
            "workers", f"a component cannot be sent to a worker ({error}). Set workers=1"
        ) from None


def _search_path() -> list[str]:
    return [os.path.abspath(entry) for entry in sys.path]


def _perform_packed(sources: Mapping[str, Source], path: list[str], task: bytes) -> Outcome:
    with _ALONE:  # a Dask worker may have several threads, which would share the imported modules
        sys.path += [entry for entry in path if entry not in sys.path and os.path.isdir(entry)]
        install(sources)
        outcome = _attempt(lambda: pickle.loads(task)())  # which imports the user's modules
        return _portable(outcome) if isinstance(outcome, Exception) else outcome


def _portable(error: Exception) -> Exception:
    """An error that cannot be unpickled would pass for the death of its worker."""
    with suppress(Exception):
        if str(pickle.loads(cloudpickle.dumps(error))) == str(error):
            return error
    if isinstance(error, TestbedError):
        return TestbedError(str(error))
    stand_in = MemoryError() if isinstance(error, MemoryError) else RuntimeError(str(error))
    stand_in.add_note(error.__notes__[-1])
    return stand_in


@cache
def _compilations() -> Any:
    """A semaphore that a worker raises when it compiles. Its own output would not reach a notebook."""
    return loky.backend.get_context().Semaphore(0)


def _serve(parent: int, compilations: Any) -> None:
    """A worker leaves Ctrl-C and all messages to its parent, and does not outlive it."""
    notice.listeners.append(compilations.release)
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # elsewhere a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Processes that start in here inherit a blocked SIGINT, so Ctrl-C cannot hit them while they import."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
