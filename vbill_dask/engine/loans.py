"""Data that tasks in this process use where it lies. Handing it over neither copies nor hashes it."""

from dataclasses import dataclass
from typing import Any

from dask.task_spec import Task

_lent: dict[str, list[Any]] = {}  # by session, all that its cluster has been given a receipt for


@dataclass(frozen=True)
class _Receipt:
    token: str
    position: int

    @property
    def value(self) -> Any:
        return _lent[self.token][self.position]


@dataclass(eq=False)
class _Loan:
    """A value that tasks in this process may use in place.

    It is pickled as a `_Receipt`, and until then the value lives only as long as the loan.
    """

    token: str
    value: Any
    position: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        if self.position is None:
            (lent := _lent.setdefault(self.token, [])).append(self.value)
            self.position = len(lent) - 1
        return _Receipt, (self.token, self.position)


def _borrow(loan: _Loan | _Receipt) -> Any:
    return loan.value


def lend(token: str, value: Any) -> Task:
    """Return a node that gives the value."""
    return Task(None, _borrow, _Loan(token, value))


def is_loan(node: Any) -> bool:
    return isinstance(node, Task) and node.func is _borrow


def end_loans(token: str) -> None:
    _lent.pop(token, None)
