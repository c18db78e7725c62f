"""Python functions as rpcd methods."""

import asyncio
import contextlib
import inspect
import typing
from collections import abc
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, overload

from ._connection import Message
from ._flow import Flow
from ._schema import Field, Shape, parse_docstring, record, shape_of

F = TypeVar("F", bound=abc.Callable[..., Any])

_END = object()

# The loop's own pool has a few threads for each core: too few for handlers that mostly wait.
_threads = ThreadPoolExecutor(64, "rpcd-handler")


async def _in_thread(function: abc.Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    def run() -> Any:
        try:
            return function(*args, **kwargs)
        except (StopIteration, SystemExit) as error:
            # A future cannot hold the first, so the call would hang. The second, which argparse
            # raises for a caller's bad input, would stop the client's loop.
            raise RuntimeError(f"the handler raised {error!r}") from error

    return await asyncio.wrap_future(_threads.submit(run))


class Call:
    """The call being answered. A handler gets one by having a parameter of this type."""

    def __init__(self, flow: Flow, meta: Message) -> None:
        self.caller: str = meta.get("caller", "")
        """The name of the principal that made the call."""
        self._flow = flow
        self._wants_progress = bool(meta.get("progress"))
        self._loop = asyncio.get_running_loop()

    @property
    def cancelled(self) -> bool:
        """Whether the caller has given up. Threads cannot be interrupted, so they check this."""
        return self._flow.error is not None

    def progress(self, done: float, total: float | None = None, message: str = "") -> None:
        """Report progress, if the caller asked for it. Safe from any thread."""
        if not self._wants_progress or self.cancelled:
            return
        report = {"id": self._flow.id, "done": done, "message": message}
        if total is not None:
            report["total"] = total
        try:
            on_loop = asyncio.get_running_loop() is self._loop
        except RuntimeError:
            on_loop = False
        if on_loop:
            self._flow.connection.post("$/progress", report)
        else:
            self._loop.call_soon_threadsafe(self._flow.connection.post, "$/progress", report)


def _item_shape(hint: Any) -> Shape:
    return shape_of(next(iter(typing.get_args(hint)), Any))


class Method:
    def __init__(self, function: abc.Callable[..., Any], traits: Message) -> None:
        self._function = function
        self._call_parameter = ""
        self._items_parameter = ""
        self._input = shape_of(Any)
        hints = typing.get_type_hints(function, include_extras=True)
        description, about = parse_docstring(inspect.getdoc(function) or "")
        self._params = record(self._read_parameters(hints, about))

        self.entry = {"description": description, "params": self._params.schema, **traits}
        sends = inspect.isasyncgenfunction(function) or inspect.isgeneratorfunction(function)
        if sends:
            self.entry["kind"] = "server-stream"
            self.entry["output"] = _item_shape(hints.get("return")).schema
        else:
            self.entry["result"] = shape_of(hints.get("return", Any)).schema
        if self._items_parameter:
            self.entry["kind"] = "bidi-stream" if sends else "client-stream"
            self.entry["input"] = self._input.schema

    def _read_parameters(self, hints: dict[str, Any], about: dict[str, str]) -> list[Field]:
        fields = []
        for name, parameter in inspect.signature(self._function).parameters.items():
            hint, default = hints.get(name, Any), parameter.default
            if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                raise TypeError(f"parameter {parameter} cannot be passed by name")
            if hint is Call:
                self._call_parameter = name
            elif (typing.get_origin(hint) or hint) in (abc.AsyncIterator, abc.AsyncIterable):
                self._items_parameter, self._input = name, _item_shape(hint)
            else:
                required = default is parameter.empty
                fields.append(Field(name, hint, required, default, about.get(name, "")))
        return fields

    def bind(self, params: Any, flow: Flow, meta: Message) -> dict[str, Any]:
        """Return the function's arguments, or raise INVALID_PARAMS."""
        names = self._params.schema["properties"]
        if isinstance(params, list) and len(params) <= len(names):
            params = dict(zip(names, params, strict=False))
        arguments: dict[str, Any] = self._params.load({} if params is None else params, "")
        if self._call_parameter:
            arguments[self._call_parameter] = Call(flow, meta)
        if self._items_parameter:
            arguments[self._items_parameter] = (self._input.load(i, "item") async for i in flow)
        return arguments

    async def run(self, arguments: dict[str, Any], flow: Flow) -> Any:
        function = self._function
        if inspect.isasyncgenfunction(function):
            async with contextlib.aclosing(function(**arguments)) as items:
                async for item in items:
                    await flow.send(item)
            return None
        if inspect.isgeneratorfunction(function):
            generator = function(**arguments)
            while (item := await _in_thread(next, generator, _END)) is not _END:
                await flow.send(item)
            return None
        if inspect.iscoroutinefunction(function):
            return await function(**arguments)
        result = await _in_thread(function, **arguments)
        # A plain decorator around an async function hides what it is.
        return await result if inspect.isawaitable(result) else result


class Namespace:
    """A set of methods that a client can provide."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._methods: dict[str, Method] = {}

    @overload
    def method(self, function: F, /) -> F: ...

    @overload
    def method(
        self,
        /,
        *,
        name: str = "",
        tool: bool = False,
        read_only: bool = False,
        destructive: bool = False,
        idempotent: bool = False,
    ) -> abc.Callable[[F], F]: ...

    def method(
        self,
        function: F | None = None,
        /,
        *,
        name: str = "",
        tool: bool = False,
        read_only: bool = False,
        destructive: bool = False,
        idempotent: bool = False,
    ) -> F | abc.Callable[[F], F]:
        """Add a function, whose type hints and docstring become the method's schema.

        A generator sends a stream, and an AsyncIterator parameter reads one. A function that is
        not async runs in a thread. tool offers the method to MCP hosts; the other flags are
        hints for them.
        """

        def add(function: F) -> F:
            key = name or function.__name__
            if key in self._methods:
                raise ValueError(f"{self.name}/{key} is defined twice")
            traits = {
                "name": key,
                "tool": tool,
                "read_only": read_only,
                "destructive": destructive,
                "idempotent": idempotent,
            }
            try:
                self._methods[key] = Method(function, traits)
            except TypeError as error:
                raise TypeError(f"{self.name}/{key}: {error}") from None
            return function

        return add(function) if function else add


def methods_of(namespace: Namespace) -> dict[str, Method]:
    """A snapshot of the namespace's methods, by full name."""
    return {f"{namespace.name}/{name}": method for name, method in namespace._methods.items()}
