"""Hand tasks to workers, longest first, and retry those that fail.

Each batch is pinned to a free thread of a worker whose code has been checked, and nothing queues
behind it. So when a worker dies only what it was running is blamed, and the driver never holds
more than one batch of results for each thread.
"""

import logging
import pickle
import queue
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from distributed import Future

from pmhmc.errors import InputError
from pmhmc.grid.cluster import worker
from pmhmc.grid.cluster.opening import Cluster
from pmhmc.grid.cluster.worker import Outcome
from pmhmc.grid.config.schema import Limits
from pmhmc.grid.tasks import ReferenceTask, Task

logger = logging.getLogger(__name__)

_ROLL_CALL_SECONDS = 0.25
_REMINDER_SECONDS = 30.0
_LARGEST_BATCH = 100


@dataclass
class _Worker:
    name: str
    threads: int
    accepted: bool = False
    refusal: str = ""


@dataclass
class _Assignment:
    address: str
    batch: list[Task]  # empty for the check of a new worker's code
    start: float = field(default_factory=time.monotonic)
    progress: tuple[Task, float] | None = None  # which of them last made some, and when


@dataclass(frozen=True)
class _Call:
    """Unpickling this makes the call. The scheduler sees only bytes, so it needs no pmhmc."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class Dispatcher:
    def __init__(
        self,
        cluster: Cluster,
        tasks: Iterable[Task],
        limits: Limits,
        on_idle: Callable[[dict[str, float]], None] = lambda _: None,
    ) -> None:
        """`on_idle` often gets the seconds since each running task made progress, by its key."""
        self._on_idle = on_idle
        self._cluster = cluster
        self._limits = limits
        self._code = worker.describe_code()
        self._waiting = deque(sorted(tasks, key=lambda task: -task.cost))
        self._workers: dict[str, _Worker] = {}
        self._running: dict[Future, _Assignment] = {}
        self._by_dask_key: WeakValueDictionary[str, _Assignment] = WeakValueDictionary()
        self._returned: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._failures: Counter[str] = Counter()
        self._suspects: set[str] = set()
        self._batch_size = 1
        self._last_staffed = time.monotonic()
        self._next_reminder = _REMINDER_SECONDS

    def outcomes(self) -> Iterator[tuple[Task, Outcome]]:
        """Yield each task once: with its result, or with its last failure."""
        self._cluster.client.subscribe_topic(worker.PROGRESS_TOPIC, self._note_progress)
        next_roll_call = 0.0
        while self._waiting or any(each.batch for each in self._running.values()):
            if time.monotonic() >= next_roll_call:
                yield from self._roll_call()
                next_roll_call = time.monotonic() + _ROLL_CALL_SECONDS
            self._assign()
            try:
                future = self._returned.get(timeout=_ROLL_CALL_SECONDS)
            except queue.Empty:
                continue
            if future in self._running:
                settled = list(self._collect(future))
                self._assign()  # before the results are stored, so that no worker waits for that
                yield from settled

    def _roll_call(self) -> Iterator[tuple[Task, Outcome]]:
        present = self._cluster.workers()
        for address in self._workers.keys() - present.keys():
            for future, assignment in list(self._running.items()):
                if assignment.address == address:
                    del self._running[future]
                    future.cancel()
                    yield from self._lost(assignment)
            del self._workers[address]
        for address in present.keys() - self._workers.keys():
            self._workers[address] = _Worker(*present[address])
            self._submit(_Assignment(address, []))
        running = [each for each in self._running.values() if each.batch]
        self._cluster.match_demand(
            threads=len(self._waiting) + len(running),
            present={each.name for each in self._workers.values()},
            busy={self._workers[each.address].name for each in running},
        )
        self._check_staffing()
        latest = (each.progress or (each.batch[0], each.start) for each in running)
        now = time.monotonic()
        # A reference reports nothing until it is done.
        self._on_idle(
            {task.key: now - then for task, then in latest if not isinstance(task, ReferenceTask)}
        )

    def _note_progress(self, event: tuple[float, tuple[str, str]]) -> None:
        """Called in the client's thread, also with the reports of other runs on the scheduler."""
        dask_key, task_key = event[1]
        if assignment := self._by_dask_key.get(dask_key):
            task = next(task for task in assignment.batch if task.key == task_key)
            assignment.progress = task, time.monotonic()

    def _check_staffing(self) -> None:
        workers = self._workers.values()
        if workers and all(each.refusal for each in workers):
            raise InputError(
                f"no worker runs {self._code}, as this machine does. "
                f"{' '.join(each.refusal for each in workers)} Install the same pmhmc on them."
            )
        if workers:
            self._last_staffed, self._next_reminder = time.monotonic(), _REMINDER_SECONDS
        waited = time.monotonic() - self._last_staffed
        if waited > self._cluster.wait:
            raise InputError(
                f"no worker arrived in {self._cluster.wait:g} s. {self._cluster.advice} "
                "To wait longer, raise `cluster: {wait: ...}`."
            )
        if waited > self._next_reminder:
            logger.warning("No worker for %.0f s; still waiting. %s", waited, self._cluster.advice)
            self._next_reminder *= 4

    def _assign(self) -> None:
        load = Counter(assignment.address for assignment in self._running.values())
        for address, member in self._workers.items():
            for _ in range(member.threads - load[address] if member.accepted else 0):
                if self._waiting:
                    self._submit(_Assignment(address, self._next_batch()))

    def _next_batch(self) -> list[Task]:
        batch = [self._waiting.popleft()]
        while self._waiting and len(batch) < self._batch_size:
            if {batch[0].key, self._waiting[0].key} & self._suspects:
                break
            batch.append(self._waiting.popleft())
        return batch

    def _submit(self, assignment: _Assignment) -> None:
        key = f"pmhmc-{uuid.uuid4().hex}"
        self._by_dask_key[key] = assignment
        if assignment.batch:
            call = _Call(worker.run_batch, (assignment.batch, self._limits.timeout, key))
        else:
            call = _Call(worker.describe_code, ())
        future = self._cluster.client.submit(
            pickle.loads, pickle.dumps(call), key=key, workers=[assignment.address]
        )
        self._running[future] = assignment
        future.add_done_callback(self._returned.put)

    def _collect(self, future: Future) -> Iterator[tuple[Task, Outcome]]:
        assignment = self._running.pop(future)
        try:
            result = self._cluster.fetch(future)
        except ConnectionError:
            yield from self._lost(assignment)
            if not assignment.batch:
                self._submit(assignment)
            return
        except Exception as error:
            if assignment.batch:
                raise
            result = f"no usable pmhmc ({error})"
        if not assignment.batch:
            self._vet(assignment.address, result)
            return
        self._waiting.extendleft(reversed(assignment.batch[len(result) :]))
        # Tasks come longest first, so the last ones bound the next ones.
        seconds_each = max(sum(outcome.seconds for outcome in result) / len(result), 1e-6)
        self._batch_size = min(int(worker.BATCH_SECONDS / seconds_each), _LARGEST_BATCH)
        for task, outcome in zip(assignment.batch, result, strict=False):
            yield from self._settle(task, outcome)

    def _vet(self, address: str, code: str) -> None:
        member = self._workers[address]
        member.accepted = code == self._code
        if not member.accepted:
            member.refusal = f"Refused worker {member.name} at {address}: it has {code}."
            logger.warning("%s This machine has %s.", member.refusal, self._code)

    def _lost(self, assignment: _Assignment) -> Iterator[tuple[Task, Outcome]]:
        if len(assignment.batch) != 1:
            # Any of them may be the cause: run each alone to find out.
            self._suspects.update(task.key for task in assignment.batch)
            self._waiting.extendleft(reversed(assignment.batch))
            return
        (task,) = assignment.batch
        seconds = time.monotonic() - assignment.start
        limit = worker.time_limit(task, self._limits.timeout)
        name = self._workers[assignment.address].name
        reason = worker.timeout_reason(limit) if seconds > limit else f"its worker ({name}) died"
        yield from self._settle(task, Outcome(seconds, reason=reason))

    def _settle(self, task: Task, outcome: Outcome) -> Iterator[tuple[Task, Outcome]]:
        if outcome.sealed is None:
            self._failures[task.key] += 1
            if self._failures[task.key] <= self._limits.retries:
                logger.debug("Retrying %s: %s", task.key, outcome.reason)
                self._suspects.add(task.key)
                self._waiting.appendleft(task)
                return
        yield task, outcome
