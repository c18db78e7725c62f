"""The Python peer of the four-language scenario. See scenario_test.go."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

import rpcd

client = rpcd.AsyncClient()
namespace = rpcd.Namespace("python")


@namespace.method(tool=True)
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@namespace.method
def echo(text: str) -> str:
    if not text:
        raise rpcd.Failure("EMPTY", "nothing to echo")
    return text


@namespace.method
async def double(terms: AsyncIterator[int]) -> AsyncIterator[int]:
    async for term in terms:
        yield term * 2


@namespace.method
async def survey(target: str, text: str, items: int) -> dict[str, Any]:
    seen = {
        "sum": await client.call(f"{target}/add", {"a": 40, "b": 2}),
        "echoed": await client.call(f"{target}/echo", {"text": text}) == text,
    }
    try:
        await client.call(f"{target}/echo", {"text": ""})
    except rpcd.Failure as failure:
        seen |= {"code": failure.code, "message": failure.message}
    try:
        await client.call(f"{target}/add", {"a": "x", "b": 2})
    except rpcd.ProtocolError as error:
        seen["reason"] = error.reason

    async def feed(stream: rpcd.AsyncStream) -> None:
        for n in range(items):
            await stream.send(n)
        await stream.end()

    async with client.stream(f"{target}/double") as stream, asyncio.TaskGroup() as tasks:
        tasks.create_task(feed(stream))
        seen["doubled"] = [n async for n in stream]
    return seen


async def main() -> None:
    async with client.subscribe("roll.call") as events:
        await client.provide(namespace)
        async for event in events:
            await client.publish("roll.answer", {"name": "python", "gap": event.gap})


asyncio.run(main())
