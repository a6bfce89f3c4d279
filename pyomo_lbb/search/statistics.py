"""What each part of a search cost and gained."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pyomo_lbb.support.terminal import table


@dataclass
class Account:
    calls: int = 0
    seconds: float = 0.0
    gains: Counter[str] = field(default_factory=Counter)


class Statistics:
    def __init__(self) -> None:
        self._accounts: dict[str, Account] = defaultdict(Account)
        self._running: list[Account] = []

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        """The time of a part does not include that of the parts that it calls."""
        account, start = self._accounts[part], time.perf_counter()
        account.calls += 1
        self._running.append(account)
        try:
            yield
        finally:
            seconds = time.perf_counter() - start
            self._running.pop().seconds += seconds
            for caller in self._running[-1:]:
                caller.seconds -= seconds

    def gain(self, what: str, count: int = 1, part: str | None = None) -> None:
        """Credit ``part``, or else the one that is running."""
        for account in self._running[-1:] if part is None else [self._accounts[part]]:
            account.gains[what] += int(count)

    def add(self, other: "Statistics") -> None:
        for name, account in other._accounts.items():
            own = self._accounts[name]
            own.calls, own.seconds = own.calls + account.calls, own.seconds + account.seconds
            own.gains.update(account.gains)

    def lines(self) -> list[str]:
        rows = [
            (
                name,
                ", ".join(f"{what}: {n}" for what, n in a.gains.items() if n) or "-",
                str(a.calls),
                f"{a.seconds:.2f}",
            )
            for name, a in self._accounts.items()
        ]
        return table(("part", "gained", "calls", "seconds"), rows, text_columns=2) if rows else []
