import asyncio
import enum
import gc
import threading
from dataclasses import dataclass, field
from typing import Annotated, Literal, NotRequired, TypedDict

import rpcd
from support import Case, Hang, until


class Colour(enum.Enum):
    RED = "red"


@dataclass
class Tree:
    colour: Colour
    children: list["Tree"] = field(default_factory=list)


class Style(TypedDict):
    width: float
    dash: NotRequired[tuple[int, int]]


class Providing(Case):
    async def test_hints_and_docstring_give_the_schema(self) -> None:
        ns = rpcd.Namespace("t")

        @ns.method(tool=True, read_only=True)
        def repeat(
            text: str,
            times: Annotated[int, {"minimum": 1}] = 2,
            case: Literal["upper"] | None = None,
        ) -> str:
            """Say it again.

            Args:
                text: What to
                    say.
                times (int): How often.
            """
            return (text.upper() if case else text) * times

        client = await self.serve(ns)
        [entry] = await client.call("system/methods", {"namespace": "t"})
        self.assertEqual(entry["description"], "Say it again.")
        self.assertEqual(entry["result"], {"type": "string"})
        self.assertEqual(entry["params"]["required"], ["text"])
        self.assertEqual(
            entry["params"]["properties"],
            {
                "text": {"type": "string", "description": "What to say."},
                "times": {
                    "type": "integer",
                    "minimum": 1,
                    "default": 2,
                    "description": "How often.",
                },
                "case": {"anyOf": [{"type": "string", "enum": ["upper"]}, {"type": "null"}]},
            },
        )
        self.assertEqual(await client.call("t/repeat", {"text": "a"}), "aa")
        self.assertEqual(await client.call("t/repeat", ["a", 3.0, "upper"]), "AAA")
        await self.refused("INVALID_PARAMS", client.call("t/repeat", {"text": "a", "times": 0}))
        tool = {"name": "t_repeat", "arguments": {"text": "b"}}
        self.assertEqual(await client.call("tools/call", tool), "bb")

    async def test_arguments_have_the_types_that_the_hints_name(self) -> None:
        ns, got = rpcd.Namespace("t"), []

        @ns.method
        async def draw(tree: Tree, styles: dict[str, Style], tags: set[str]) -> Tree:
            """:param tree: What to draw."""
            got.append((tree, styles, tags))
            return tree

        client = await self.serve(ns)
        tree, styles = Tree(Colour.RED, [Tree(Colour.RED)]), {"a": {"width": 1, "dash": (1, 2)}}
        params = {"tree": tree, "styles": styles, "tags": {"x"}}
        self.assertEqual(
            await client.call("t/draw", params),
            {"colour": "red", "children": [{"colour": "red", "children": []}]},
        )
        self.assertEqual(got, [(tree, styles, {"x"})])
        [entry] = await client.call("system/methods", {"namespace": "t"})
        self.assertEqual(entry["params"]["properties"]["tree"]["description"], "What to draw.")
        params["tree"] = {"colour": "red", "children": [{"colour": "blue"}]}
        error = await self.refused("INVALID_PARAMS", client.call("t/draw", params))
        self.assertEqual(error.data["field"], "tree.children[0].colour")

    async def test_a_bad_definition_is_refused_at_once(self) -> None:
        def raw(data: bytes) -> None: ...
        def spread(*terms: int) -> None: ...

        with self.assertRaisesRegex(TypeError, "t/raw: .*bytes"):
            rpcd.Namespace("t").method(raw)
        with self.assertRaisesRegex(TypeError, "t/spread: .*terms"):
            rpcd.Namespace("t").method(spread)
        self.daemon.start()
        with self.assertRaisesRegex(rpcd.Error, "system"):
            await self.client().provide(rpcd.Namespace("system"))

    async def test_whatever_a_handler_does_its_call_is_answered(self) -> None:
        ns = rpcd.Namespace("t")

        @ns.method
        def fail(code: str, message: str) -> None:
            raise rpcd.Failure(code, message)

        @ns.method
        def misbehave(how: str) -> object:
            return {"opaque": object(), "huge": "x" * (16 << 20)}[how]

        client = await self.serve(ns)
        for code, message, seen in (
            ("GONE", "a\nb", "GONE"),
            ("", "no", ""),
            ("", "EOF: x", "UNKNOWN"),
        ):
            with self.assertRaises(rpcd.Failure) as caught:
                await client.call("t/fail", [code, message])
            self.assertEqual((caught.exception.code, caught.exception.message), (seen, message))
        with self.assertLogs("rpcd") as logs:
            error = await self.refused("INTERNAL", client.call("t/misbehave", ["secret"]))
            await self.refused("INTERNAL", client.call("t/misbehave", ["opaque"]))
        self.assertNotIn("secret", str(error))
        self.assertIn("secret", logs.output[0])
        await self.refused("RESPONSE_TOO_LARGE", client.call("t/misbehave", ["huge"]))

    async def test_a_handler_knows_its_caller_reports_progress_and_calls_back(self) -> None:
        self.daemon.start()
        ns, client, reports = rpcd.Namespace("t"), self.client(), list[rpcd.Progress]()

        @ns.method
        async def work(call: rpcd.Call) -> list[str]:
            call.progress(1, 2, "half")
            return [call.caller, await client.call("system/ping")]

        await client.provide(ns)
        self.assertEqual(await client.call("t/work", on_progress=reports.append), ["owner", "pong"])
        self.assertEqual(reports, [rpcd.Progress(1, 2, "half")])

    async def test_notifications_run_in_order_and_survive_closing(self) -> None:
        ns, seen = rpcd.Namespace("t"), list[int]()

        @ns.method
        def note(n: int) -> None:
            seen.append(n)

        client = await self.serve(ns)
        for n in range(200):
            await client.notify("t/note", {"n": n})
        await client.close()
        await until(lambda: len(seen) == 200)
        self.assertEqual(seen, list(range(200)))

    async def test_a_named_peer_answers_privately(self) -> None:
        self.daemon.start()
        ns, editor, client = rpcd.Namespace("ui"), self.client(name="editor"), self.client()

        @ns.method
        def show(line: int) -> int:
            return line

        editor.answer(ns)
        await editor.connect()
        call = {"peer": "editor", "method": "ui/show"}
        self.assertEqual(await client.call("peer/call", call | {"params": {"line": 3}}), 3)
        await self.refused("INVALID_PARAMS", client.call("peer/call", call))
        await self.refused("METHOD_NOT_FOUND", client.call("ui/show"))

    async def test_closing_a_provider_fails_its_calls(self) -> None:
        self.daemon.start()
        hang, provider = Hang(), self.client()
        await provider.provide(hang.namespace)
        call = asyncio.create_task(self.client().call("t/hang"))
        await until(lambda: hang.started)
        await provider.close()
        await provider.wait()
        await self.refused("UNAVAILABLE", call)
        self.assertEqual(hang.ended, 1)

    async def test_plain_functions_run_side_by_side(self) -> None:
        ns, barrier = rpcd.Namespace("t"), threading.Barrier(50, timeout=20)

        @ns.method
        def meet() -> tuple[int, str]:
            return barrier.wait(), "met"

        client = await self.serve(ns)
        results = await asyncio.gather(*(client.call("t/meet") for _ in range(50)))
        self.assertEqual(sorted(results), [[n, "met"] for n in range(50)])

    async def test_withdrawing_lets_running_calls_finish(self) -> None:
        self.daemon.start()
        ns, provider, client = rpcd.Namespace("t"), self.client(), self.client()

        @ns.method
        async def retire() -> str:
            await provider.provide(rpcd.Namespace("t"))
            return "last"

        await provider.provide(ns)
        self.assertEqual(await client.call("t/retire"), "last")
        await self.refused("METHOD_NOT_FOUND", client.call("t/retire"))

    async def test_a_provider_that_nothing_refers_to_goes_on_serving(self) -> None:
        self.daemon.start()
        ns = rpcd.Namespace("t")
        ns.method(name="one")(lambda: 1)
        await rpcd.AsyncClient().provide(ns)
        gc.collect()
        self.assertEqual(await self.client().call("t/one"), 1)

    async def test_a_thread_that_stops_or_exits_fails_only_its_call(self) -> None:
        namespace = rpcd.Namespace("t")

        @namespace.method
        def leave(exits: bool) -> None:
            raise SystemExit(2) if exits else StopIteration()

        client = await self.serve(namespace)
        for exits in (False, True):
            with self.assertLogs("rpcd"):
                await self.refused("INTERNAL", client.call("t/leave", {"exits": exits}))
