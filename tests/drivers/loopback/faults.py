"""Planned misbehaviour of a loopback device."""

from collections import Counter, defaultdict, deque


class Faults:
    """Outcomes that replace the next calls of a name, and a count of all calls."""

    def __init__(self):
        self.calls = Counter()
        self._planned = defaultdict(deque)

    def plan(self, name, outcome, times=1, after=0):
        """Let `after` calls pass; then raise, call or return `outcome`, `times` times."""
        self._planned[name].extend([None] * after + [outcome] * times)

    def clear(self):
        self._planned.clear()

    def strike(self, name):
        self.calls[name] += 1
        outcome = self._planned[name].popleft() if self._planned[name] else None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome() if callable(outcome) else outcome
