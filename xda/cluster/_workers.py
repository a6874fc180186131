"""The driver's side of a run on a dask cluster.

The model and the observations go to each worker once, and its members stay there. Workers exchange
values in observation space, resampled ancestors, and tiles of the grid for a Kalman update. Only
"enff" and `EnSF(mixture=True)` give every worker all members. With a store and a lazy ensemble, the
driver never holds all members.

A run waits for its first worker, and for one that dask has paused. Later ones get their share at
the next step. Workers that see the same GPUs take one each.
"""

import contextlib
import logging
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures import wait as finished
from contextvars import copy_context
from itertools import count
from typing import Any, Self

import numpy as np

from xda.cluster._worker_state import Gpus, call_state, end_run, has_run, start_run
from xda.cycling import Chunk, Restart, RunConfig, StepResult, WorkerLostError
from xda.filters import Measured, shares
from xda.support import XdaWarning, counted, warn

_REMINDER = 600  # seconds between messages, while there is no worker or one is paused
_PATIENCE = 30  # seconds before the first about a paused one
_log = logging.getLogger("xda")


class Workers:
    """An executor whose members are spread over a client's workers.

    Particles are no dask data, which would be recomputed from the run's start if lost: each worker
    keeps its own, and the loop reloads them from the last finished step.
    """

    def __init__(self, client: Any, config: RunConfig) -> None:
        if not hasattr(client, "scatter"):
            raise TypeError(f"client must be a dask.distributed Client, not {client!r}")
        import cloudpickle

        self.client = client
        self.config = config
        self._token = uuid.uuid4().hex
        self._pickled = cloudpickle.dumps(config)
        self._workers: list[str] = []
        self._seats: dict[str, tuple[Gpus, int]] = {}
        self._demand: Any = None  # a task that makes an adaptive cluster start a worker

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(Exception):  # the cluster itself may be what failed
            self._workers = sorted(set(self._workers) & set(self.client.nthreads()))
            self._wait([self._submit(w, end_run) for w in self._workers])

    def trial_step(self, member: Chunk) -> tuple[np.ndarray, float]:
        """See `Cycle.trial_step`; the model runs where the devices are."""
        self._enlist()
        worker = self._workers[0]
        return self._wait([self._call(worker, "cycle.trial_step", self._send(member, worker))])[0]

    def measure(self, members: Chunk, known: Measured | None) -> Measured | None:
        """See `Cycle.measure`."""
        self._enlist()
        worker = self._workers[0]
        sent = self._send(members, worker), self._send(known, worker)
        return self._wait([self._call(worker, "cycle.measure", *sent)])[0]

    def load(self, read: Callable[[slice], Chunk], restart: Restart) -> None:
        """Share the members out among the workers that there are now."""
        self._enlist()
        for worker, members in self._held():
            self._wait([self._call(worker, "receive", self._send(read(members), worker))])
        self._wait([self._call(worker, "load", restart) for worker in self._workers])

    def outgrown(self) -> bool:
        """Whether workers have joined that could take members."""
        return min(len(self.client.nthreads()), self.config.members) > len(self._workers)

    def advance(self, k: int) -> StepResult:
        """Take step k. Small arrays pass through here, and large ones from worker to worker."""
        workers = self._workers
        events = self._wait([self._call(worker, "begin", k) for worker in workers])
        while events[0][0] == "exchange":
            mail = [
                parts or [self._call(sender, "outgoing", rank) for rank in range(len(workers))]
                for sender, (_, parts) in zip(workers, events, strict=True)
            ]
            # A worker that goes on would replace its outgoing arrays.
            futures = [item for parts in mail for item in parts if not isinstance(item, np.ndarray)]
            self._wait(futures, fetch=False)
            inboxes = zip(workers, *mail, strict=True)
            events = self._wait([self._call(w, "resume", *parts) for w, *parts in inboxes])
        result: StepResult = events[0][1]
        return result

    def chunks(self) -> Iterator[tuple[slice, Chunk, Chunk]]:
        """The members, a few at a time."""
        for worker, members in self._held():
            ((weighted, resampled),) = self._wait([self._call(worker, "chunk", members)])
            yield members, weighted, weighted if resampled is None else resampled

    def _held(self) -> Iterator[tuple[str, slice]]:
        """Each worker with its members, a few at a time."""
        spans = shares(self.config.members, len(self._workers))
        for worker, share in zip(self._workers, spans, strict=True):
            for members in self.config.chunks(share):
                yield worker, members

    def _enlist(self) -> None:
        """Those that are still there keep their order and their GPUs."""
        while not (threads := self.client.nthreads()):
            self._demand = self.client.submit(abs, 0, pure=False)
            try:
                self.client.wait_for_workers(1, timeout=_REMINDER)
            except TimeoutError:
                _log.warning("still waiting for the cluster's first worker")
        present = set(threads)
        kept = [worker for worker in self._workers if worker in present]
        self._workers = workers = (kept + sorted(present - set(kept)))[: self.config.members]
        ready = self._wait([self._submit(worker, has_run) for worker in workers])
        new = [worker for worker, has_it in zip(workers, ready, strict=True) if not has_it]
        starting = [
            self._submit(worker, start_run, self._send(self._pickled, worker), threads[worker])
            for worker in new
        ]
        self._wait(starting)
        seen = self._wait([self._call(worker, "gpus") for worker in workers])
        self._seat(dict(zip(workers, seen, strict=True)))
        joining = [
            self._call(worker, "join", len(workers), rank, self._seats[worker][1])
            for rank, worker in enumerate(workers)
        ]
        self._wait(joining)

    def _seat(self, seen: dict[str, Gpus]) -> None:
        """Give each new worker the first free place among those that see the same GPUs."""
        self._seats = {worker: seat for worker, seat in self._seats.items() if worker in seen}
        for worker, gpus in seen.items():
            free = ((gpus, k) for k in count() if (gpus, k) not in self._seats.values())
            self._seats.setdefault(worker, next(free))
        for gpus, number in Counter(seen.values()).items():
            if 0 < gpus.count < number:
                shared = f"{number} workers share {counted(gpus.count, 'GPU')} on {gpus.host}"
                return warn(f"{shared}: start one worker for each GPU", XdaWarning)

    def _send(self, data: Any, worker: str) -> Any:
        try:
            return self.client.scatter([data], workers=[worker], hash=False, timeout=10)[0]
        except Exception:
            self._check_alive()
            raise

    def _submit(self, worker: str, function: Callable[..., Any], *args: Any) -> Any:
        key = f"{self._token} {worker}"  # workers may be threads of one process
        return self.client.submit(
            function, key, *args, workers=[worker], allow_other_workers=False, pure=False
        )

    def _call(self, worker: str, method: str, *args: Any) -> Any:
        return self._submit(worker, call_state, method, *args)

    def _wait(self, futures: list[Any], fetch: bool = True) -> list[Any]:
        """The results. A task for a worker that has gone never ends, so watch them."""
        from distributed import wait

        if not futures:
            return []
        pool = ThreadPoolExecutor(1)
        collect = self.client.gather if fetch else wait
        with self.client.as_current():
            results = pool.submit(copy_context().run, collect, futures)
        pool.shutdown(wait=False)
        try:
            for seconds in count(1):
                if finished([results], timeout=1).done:
                    break
                self._check_alive()
                if seconds % _REMINDER == _PATIENCE:
                    self._name_paused()
            return list(results.result()) if fetch else []
        except BaseException as error:
            self.client.cancel(futures)
            if not isinstance(error, KeyboardInterrupt):
                self._check_alive()
            raise

    def _check_alive(self) -> None:
        gone = set(self._workers) - set(self.client.nthreads())
        if gone:
            raise WorkerLostError(f"the worker {min(gone)} was lost")

    def _name_paused(self) -> None:
        running = self.client.sync(self.client.scheduler.ncores_running)
        for worker in sorted(set(self._workers) - set(running)):
            _log.warning(
                "dask has paused the worker %s, whose memory is nearly full. If the run stands "
                "still, give it more memory, or begin with more workers or a smaller batch_size",
                worker,
            )
