"""The driver's side of a run on a dask cluster."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures import wait as finished
from contextvars import copy_context
from typing import Any, Self

import numpy as np

from xda.cycling import _resident
from xda.cycling._job import Carry, Job, Outcome, Reader
from xda.cycling._loop import WorkerLostError
from xda.cycling._prior import pieces
from xda.filters._team import shares

_PATIENCE = 600  # seconds to wait for a first worker, as from a queue of jobs


class Workers:
    """An engine whose members are spread over a client's workers.

    Particles are no dask data, which would be recomputed from the run's start if lost: each worker
    keeps its own, and the loop reloads them from the last finished step.
    """

    def __init__(self, client: Any, job: Job) -> None:
        if not hasattr(client, "scatter"):
            raise TypeError(
                f"client must be a dask.distributed Client, not {type(client).__name__}"
            )
        import cloudpickle

        self.client, self.job, self._token = client, job, uuid.uuid4().hex
        self._pickled = cloudpickle.dumps(job)
        self._settled: set[str] = set()  # workers that have the job
        self._team: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(Exception):  # the cluster itself may be what failed
            self._team = sorted(self._settled & set(self.client.nthreads()))
            self._wait([self._submit(w, _resident.depart) for w in self._team])

    def behaviour(self, start: np.ndarray) -> list[list[float]]:
        """See `_identity.behaviour`; the model runs where the devices are."""
        self._form_team()
        worker = self._team[0]
        (values,) = self._wait([self._call(worker, "behaviour", self._send(start, worker))])
        return list(values)

    def load(self, read: Reader, carry: Carry) -> None:
        """Share the members out among the workers that there are now."""
        self._form_team()
        for worker, own in zip(self._team, shares(self.job.members, len(self._team)), strict=True):
            for members in pieces(own, self.job.frames * self.job.state_bytes):
                self._wait([self._call(worker, "receive", self._send(read(members), worker))])
        self._wait([self._call(worker, "load", carry) for worker in self._team])

    def advance(self, k: int) -> Outcome:
        """Take step k. Small arrays pass through here, and large ones from worker to worker."""
        team = self._team
        events = self._wait([self._call(worker, "begin", k) for worker in team])
        while events[0][0] == "exchange":
            mail = [
                parts or [self._call(sender, "outgoing", rank) for rank in range(len(team))]
                for sender, (_, parts) in zip(team, events, strict=True)
            ]
            # A worker that goes on would replace its outgoing arrays.
            futures = [item for parts in mail for item in parts if not isinstance(item, np.ndarray)]
            self._wait(futures, fetch=False)
            inboxes = zip(team, *mail, strict=True)
            events = self._wait([self._call(w, "resume", *parts) for w, *parts in inboxes])
        outcome: Outcome = events[0][1]
        return outcome

    def parts(
        self, split: Callable[[slice], Iterator[slice]]
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """The members, a few at a time."""
        for worker, own in zip(self._team, shares(self.job.members, len(self._team)), strict=True):
            for members in split(own):
                ((carried, equal),) = self._wait([self._call(worker, "part", members)])
                yield members, carried, carried if equal is None else equal

    def _form_team(self) -> None:
        if not self.client.nthreads():
            self.client.wait_for_workers(1, timeout=_PATIENCE)
        self._team = team = sorted(self.client.nthreads())[: self.job.members]
        new = [worker for worker in team if worker not in self._settled]
        self._wait([self._submit(w, _resident.settle, self._send(self._pickled, w)) for w in new])
        self._settled.update(new)
        self._wait([self._call(w, "join", len(team), rank) for rank, w in enumerate(team)])

    def _send(self, data: Any, worker: str) -> Any:
        try:
            return self.client.scatter([data], workers=[worker], hash=False, timeout=10)[0]
        except Exception:
            self._check_team()
            raise

    def _submit(self, worker: str, function: Callable[..., Any], *args: Any) -> Any:
        key = f"{self._token} {worker}"  # workers may be threads of one process
        return self.client.submit(
            function, key, *args, workers=[worker], allow_other_workers=False, pure=False
        )

    def _call(self, worker: str, method: str, *args: Any) -> Any:
        return self._submit(worker, _resident.call, method, *args)

    def _wait(self, futures: list[Any], fetch: bool = True) -> list[Any]:
        """The results. A task for a worker that has gone never ends, so watch the team."""
        from distributed import wait

        if not futures:
            return []
        pool, collect = ThreadPoolExecutor(1), self.client.gather if fetch else wait
        with self.client.as_current():
            results = pool.submit(copy_context().run, collect, futures)
        pool.shutdown(wait=False)
        try:
            while not finished([results], timeout=1).done:
                self._check_team()
            return list(results.result()) if fetch else []
        except BaseException as error:
            self.client.cancel(futures)
            if not isinstance(error, KeyboardInterrupt):
                self._check_team()
            raise

    def _check_team(self) -> None:
        gone = set(self._team) - set(self.client.nthreads())
        if gone:
            raise WorkerLostError(f"the worker {min(gone)} was lost")
