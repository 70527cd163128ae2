"""Running many solvers side by side, so that the passes which they ask for can be shared.

Each solver is a coroutine, made of a thread. Only one runs at a time, and every pass is made by the
caller's own thread, where Ctrl-C can end it.
"""

import threading
from collections.abc import Callable, Generator, Hashable, Sequence
from queue import SimpleQueue
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Request(NamedTuple):
    """What a solver waits for."""

    # The lowest is served first. Solvers meet at the highest, so that is for the costliest pass.
    rank: int
    # Requests with equal keys are served together, up to ``most`` at a time.
    key: Hashable
    most: int
    # Given some requests' items, it returns their answers.
    serve: Callable[[list[Any]], Sequence[Any]]
    item: Any


# A solver calls it, and gets the answer.
Ask = Callable[[Request], Any]


class _Stop(BaseException):
    """Unwinds a solver that is no longer wanted."""


class _Ended(NamedTuple):
    result: Any = None
    error: BaseException | None = None


class _Coroutine(Generic[T]):
    def __init__(self, solver: Callable[[Ask], T]) -> None:
        self._solver = solver
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._states: SimpleQueue[Request | _Ended] = SimpleQueue()
        threading.Thread(target=self._run, name="cec-solver", daemon=True).start()

    def _run(self) -> None:
        try:
            self._wait()
            self._states.put(_Ended(self._solver(self._ask)))
        except BaseException as error:
            self._states.put(_Ended(error=error))

    def _ask(self, request: Request) -> Any:
        self._states.put(request)
        return self._wait()

    def _wait(self) -> Any:
        answer = self._answers.get()
        if answer is _Stop:
            raise _Stop
        return answer

    def resume(self, answer: Any) -> Request | _Ended:
        """Run until the solver asks again, or ends."""
        self._answers.put(answer)
        return self._states.get()

    def stop(self) -> None:
        self._answers.put(_Stop)


def run_together(solvers: Sequence[Callable[[Ask], T]]) -> Generator[tuple[int, T], None, None]:
    """Yield each solver's number and result, as it ends. Close it to stop those that have not."""
    coroutines: list[_Coroutine[T]] = []
    try:
        coroutines.extend(map(_Coroutine, solvers))
        answers: dict[int, Any] = dict.fromkeys(range(len(solvers)))
        waiting: dict[int, Request] = {}
        while answers:
            for number, answer in answers.items():
                state = coroutines[number].resume(answer)
                if isinstance(state, Request):
                    waiting[number] = state
                elif state.error is not None:
                    raise state.error
                else:
                    yield number, state.result
            answers = _serve_first(waiting) if waiting else {}
    finally:
        for coroutine in coroutines:
            coroutine.stop()


def _serve_first(waiting: dict[int, Request]) -> dict[int, Any]:
    """Take the first request out, with those that are like it, and return their answers."""
    first = min(waiting.values(), key=lambda request: request.rank)
    numbers = [number for number, request in waiting.items() if request.key == first.key]
    numbers = numbers[: first.most]
    items = [waiting.pop(number).item for number in numbers]
    return dict(zip(numbers, first.serve(items), strict=True))
