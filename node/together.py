"""Running a few things at once, none of which outlives its caller."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Iterable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

T = TypeVar("T")


@asynccontextmanager
async def beside(work: Coroutine[Any, Any, T]) -> AsyncIterator[asyncio.Task[T]]:
    """Run `work` for as long as the block does."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        await end([task])


async def all_of(works: Iterable[Coroutine[Any, Any, T]], at_once: int) -> list[T]:
    """The results in order, or the first error. `works` is read only as places come free."""
    queue, results = enumerate(works), dict[int, T]()

    async def work_through() -> None:
        for place, work in queue:
            results[place] = await work

    tasks = [asyncio.create_task(work_through()) for _ in range(at_once)]
    try:
        await asyncio.gather(*tasks)
    finally:
        await end(tasks)
    return [results[place] for place in sorted(results)]


async def end(tasks: Iterable[asyncio.Task[Any]]) -> None:
    for task in (tasks := list(tasks)):
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
