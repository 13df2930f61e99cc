"""Which worker computes which chunk.

A chunk's time is its cost over its worker's speed. At first the chunks are dealt out like cards, so that all
workers get alike work, and their times tell their speeds. From then on the costs of one pass tell the speeds of
the next, and those the new costs.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..arrays import Floats, Indices

_TOLERATED_IMBALANCE = 0.03
_SMALLEST_GAIN = 2e-3  # seconds; moving data for less is not worth a message
_RUNS_PER_WORKER = 16
_JITTER = 1.25  # a larger change of speed is believed at once
_MEMORY = 3  # passes over which a speed is averaged


def _back_and_forth(cards: range, hands: int) -> Iterator[int]:
    """Every other round goes backwards, or a cost that grows along the data would pass for a slow worker."""
    for number, first in enumerate(range(0, len(cards), hands)):
        dealt = cards[first : first + hands]
        yield from reversed(dealt) if number % 2 else dealt


class Balancer:
    def __init__(self, costs: Floats, sizes: Floats, team_size: int) -> None:
        """`costs` are first guesses, and `sizes` the amounts of data. Each team of workers starts on one range."""
        self.costs, self._sizes, self._team_size = np.array(costs, dtype=float), sizes, team_size
        self.owners: list[str | None] = [None] * len(costs)
        self.speeds: dict[str, float] = {}
        self._passes: dict[str, int] = {}
        self.is_measured = False

    def shares(self) -> dict[str, list[int]]:
        shares: dict[str, list[int]] = {}
        for chunk, owner in enumerate(self.owners):
            if owner is not None:
                shares.setdefault(owner, []).append(chunk)
        return shares

    def _speed(self, worker: str, threads: Mapping[str, int]) -> float:
        if worker not in self.speeds:  # until it is measured, each of its threads is taken to be average
            known = [speed / threads[name] for name, speed in self.speeds.items() if name in threads]
            self.speeds[worker] = threads[worker] * (float(np.mean(known)) if known else 1.0)
        return self.speeds[worker]

    def expected_seconds(self, threads: Mapping[str, int]) -> dict[str, float]:
        shares = self.shares()
        return {
            worker: float(self.costs[shares.get(worker, [])].sum()) / self._speed(worker, threads) for worker in threads
        }

    def deal(self, chunks: Sequence[int], threads: Mapping[str, int]) -> None:
        """Give these chunks to these workers, in runs of neighbours whose answers a worker can merge."""
        teams = -(-len(threads) // self._team_size)
        for team, share in zip(
            np.array_split(list(threads), teams), np.array_split(np.array(chunks), teams), strict=True
        ):
            workers = team.tolist()
            speeds, loads = (np.array([self._speed(worker, threads) for worker in workers]), np.zeros(len(workers)))
            run = 1 << max(0, int(len(share) / (_RUNS_PER_WORKER * len(workers))).bit_length() - 1)
            for start in _back_and_forth(range(0, len(share), run), len(workers)):
                cost = self.costs[share[start : start + run]].sum()
                taker = int(np.argmin((loads + cost) / speeds))
                loads[taker] += cost
                for chunk in share[start : start + run]:
                    self.owners[chunk] = workers[taker]

    def observe(self, timings: Mapping[str, tuple[Indices, Floats, float]]) -> None:
        """For each worker: its chunks, their seconds, and the seconds that it took for all."""
        speeds = {
            worker: self.costs[chunks].sum() / max(elapsed, 1e-9) for worker, (chunks, _, elapsed) in timings.items()
        }
        # Only ratios of speeds can be known. What changes for all workers alike is a change of the costs.
        unit = sum(self.speeds.get(worker, 1.0) for worker in speeds) / sum(speeds.values())
        for worker, (chunks, seconds, elapsed) in timings.items():
            now, seconds = speeds[worker] * unit, np.maximum(seconds, 1e-9)
            self.costs[chunks] = seconds / seconds.sum() * max(elapsed, 1e-9) * now
            # On a shared machine speeds jitter from pass to pass, and chasing that would double it.
            count = self._passes[worker] = self._passes.get(worker, 0) + 1
            if count == 1 or not 1 / _JITTER < now / self.speeds[worker] < _JITTER:
                self.speeds[worker], self._passes[worker] = now, 1
            else:
                self.speeds[worker] += (now - self.speeds[worker]) / min(count, _MEMORY)
        self.is_measured = True

    def rebalance(self, threads: Mapping[str, int]) -> None:
        """Even out the expected times, moving first the chunks that shift the most work for their data."""
        seconds = self.expected_seconds(threads)
        ideal = float(self.costs.sum()) / sum(self.speeds[worker] for worker in threads)
        if max(seconds.values()) - ideal <= max(_TOLERATED_IMBALANCE * ideal, _SMALLEST_GAIN):
            return
        shares, workers = self.shares(), list(threads)
        times, speeds = (np.array(list(seconds.values())), np.array([self.speeds[worker] for worker in workers]))
        for giver in np.argsort(-times):
            for chunk in sorted(shares.get(workers[giver], []), key=lambda c: -self.costs[c] / self._sizes[c]):
                if times[giver] <= ideal * (1 + _TOLERATED_IMBALANCE / 6):
                    break
                finish = times + self.costs[chunk] / speeds
                taker = int(np.argmin(finish))
                if finish[taker] < times[giver] * (1 - 1e-9):
                    times[giver] -= self.costs[chunk] / speeds[giver]
                    times[taker], self.owners[chunk] = finish[taker], workers[taker]
