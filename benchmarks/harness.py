"""Times our code and its peers alternately, each in a process of its own."""

import contextlib
import dataclasses
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NamedTuple

from ssvep_jax.launch.common import available_cores

SetUp = Callable[[], Callable[[], object]]
"""Prepares the work and returns the function to time, which blocks until it is done. Must be picklable."""


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    ours: SetUp
    peers: dict[str, SetUp]
    must: float  # the speed-up over the fastest peer that the project aims for
    units: int = 1  # how many like pieces of work one call of ours does
    peer_units: int = 1
    # Given the fastest peer's name, variants of it that are too slow to set up for every peer.
    refine: Callable[[str], dict[str, SetUp]] | None = None

    def with_peers(self, text: str) -> "Case":
        """With only the peers whose names hold `text`, unrefined; unchanged if there are none."""
        named = {name: peer for name, peer in self.peers.items() if text.casefold() in name.casefold()}
        return dataclasses.replace(self, peers=named, refine=None) if text and named else self


@dataclasses.dataclass(frozen=True)
class OnEveryCore:
    """A set-up that runs as one process per core, all at once."""

    set_up: SetUp

    def __call__(self) -> Callable[[], object]:
        return self.set_up()


class Timing(NamedTuple):
    name: str
    seconds: float  # the median, for one unit of work
    compile_seconds: float  # by how much the first call was slower
    peak_bytes: int  # of all its processes


def compare(case: Case, repeats: int, together: bool = True) -> tuple[Timing, Timing | None]:
    """Ours and the fastest peer, if any runs.

    `together` times the two alternately, which evens out changes in the machine's speed. An accelerator
    cannot be shared like that, so there one process ends before the next starts.
    """
    contenders = {"ours": (case.ours, case.units)} | {
        name: (set_up, case.peer_units) for name, set_up in _fastest_peer(case).items()
    }
    turns = [contenders] if together else [{name: entry} for name, entry in contenders.items()]
    ours, *peers = (timing for turn in turns for timing in _alternate(turn, repeats))
    return ours, peers[0] if peers else None


def _fastest_peer(case: Case) -> dict[str, SetUp]:
    """The winner of a short trial of each, by its name; empty if none runs."""
    peers, seconds = {}, {}

    def try_out(candidates: dict[str, SetUp]) -> None:
        for name, set_up in candidates.items():
            try:
                seconds[name] = _alternate({name: (set_up, case.peer_units)}, 2)[0].seconds
                peers[name] = set_up
                print(f"{case.name}: {name} takes {seconds[name] * 1e3:.3g} ms", file=sys.stderr)
            except RuntimeError as error:
                print(f"{case.name}: {name} does not run ({error})", file=sys.stderr)

    try_out(case.peers)
    if not peers:
        return {}
    if case.refine:
        try_out(case.refine(min(peers, key=seconds.__getitem__)))
    best = min(peers, key=seconds.__getitem__)
    return {best: peers[best]}


def _alternate(contenders: dict[str, tuple[SetUp, int]], repeats: int) -> list[Timing]:
    with contextlib.ExitStack() as stack:
        workers = {name: _start(set_up, stack) for name, (set_up, _) in contenders.items()}
        calls = [{name: _call(pipes) for name, pipes in workers.items()} for _ in range(1 + repeats)]
    timings = []
    for name, (_, units) in contenders.items():
        median = statistics.median(call[name][0] for call in calls[1:])
        compiling = max(calls[0][name][0] - median, 0)
        timings.append(Timing(name, median / units / len(workers[name]), compiling, calls[-1][name][1]))
    return timings


def _start(set_up: SetUp, stack: contextlib.ExitStack) -> list[Connection]:
    context, pipes = multiprocessing.get_context("spawn"), []
    for _ in range(available_cores() if isinstance(set_up, OnEveryCore) else 1):
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(set_up, theirs))
        process.start()
        theirs.close()
        stack.callback(process.join)
        stack.callback(ours.close)  # which ends it
        pipes.append(ours)
    for pipe in pipes:
        _receive(pipe)
    return pipes


def _call(pipes: list[Connection]) -> tuple[float, int]:
    time.sleep(0.1)  # the last contender's threads spin for a while before they sleep
    for pipe in pipes:
        pipe.send(None)
    seconds, peaks = zip(*map(_receive, pipes), strict=True)
    return max(seconds), sum(peaks)


def _receive(pipe: Connection) -> tuple[float, int]:
    try:
        return pipe.recv()
    except EOFError:
        raise RuntimeError("its process failed") from None


def _serve(set_up: SetUp, pipe: Connection) -> None:
    work = set_up()
    pipe.send(None)
    while True:
        try:
            pipe.recv()
        except EOFError:
            return
        started = time.perf_counter()
        work()
        seconds = time.perf_counter() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        pipe.send((seconds, peak))
