import asyncio
import json
import os
import pickle

import rpcd
from support import Case, Hang, until


class Connecting(Case):
    async def test_finds_the_socket_as_the_command_line_does(self) -> None:
        self.daemon.start()
        for address in ("", self.daemon.socket, f"unix://{self.daemon.socket}"):
            self.assertEqual(await self.client(address).call("system/ping"), "pong")
        os.environ |= {"XDG_RUNTIME_DIR": "/nowhere", "RPCD_ADDR": self.daemon.socket}
        self.assertEqual(await self.client().call("system/ping"), "pong")

    async def test_trusts_the_fallback_folder_only_if_it_is_private(self) -> None:
        del os.environ["XDG_RUNTIME_DIR"]
        os.environ["TMPDIR"] = str(self.daemon.home)
        folder = self.daemon.home / f"rpcd-{os.geteuid()}"
        self.daemon.socket = str(folder / "rpcd.sock")
        self.daemon.start()
        self.assertEqual(await self.client().call("system/ping"), "pong")
        folder.chmod(0o777)
        with self.assertRaisesRegex(rpcd.ConnectError, "only you can change"):
            await self.client().connect()

    async def test_says_how_to_start_a_daemon_and_then_finds_it(self) -> None:
        client = self.client()
        with self.assertRaisesRegex(rpcd.ConnectError, "rpcd serve"):
            await client.call("system/ping")
        self.daemon.start()
        self.assertEqual(await client.call("system/ping"), "pong")

    async def test_refuses_bad_options(self) -> None:
        for address in ("http://localhost:1", "localhost", "localhost:99999", "unix://"):
            with self.assertRaisesRegex(ValueError, "bad address"):
                rpcd.AsyncClient(address)
        with self.assertRaisesRegex(ValueError, "absent"):
            rpcd.AsyncClient("localhost:1", ca="absent.pem")
        with self.assertRaisesRegex(TypeError, "tokn"):
            rpcd.AsyncClient(tokn="x")  # type: ignore[call-arg]

    async def test_logs_in_over_tcp(self) -> None:
        token = self.daemon.run("token", "create", "ci", "--scope", "system/echo")
        address = self.daemon.start_tcp()
        client = self.client(address, token=f" {token}\n")
        self.assertEqual((await client.call("auth/whoami"))["name"], "ci")
        await self.refused("PERMISSION_DENIED", client.call("system/stats"))
        await self.refused("UNAUTHENTICATED", self.client(address).call("system/ping"))
        await self.refused("UNAUTHENTICATED", self.client(address, token="wrong").connect())
        os.environ["RPCD_TOKEN"] = token
        self.assertEqual(await self.client(f"tcp://{address}").call("system/ping"), "pong")

    async def test_verifies_tls(self) -> None:
        token = self.daemon.run("token", "create", "ci", "--scope", "*")
        self.daemon.run("cert", "127.0.0.1", "--out", str(self.daemon.home))
        cert, key = self.daemon.home / "cert.pem", self.daemon.home / "key.pem"
        os.environ |= {"RPCD_TLS_CERT": str(cert), "RPCD_TLS_KEY": str(key)}
        address = self.daemon.start_tcp()
        for form in (address, f"tls://{address}"):
            self.assertEqual(
                await self.client(form, token=token, ca=cert).call("system/ping"), "pong"
            )
        with self.assertRaisesRegex(rpcd.ConnectError, "certificate"):
            await self.client(f"tls://{address}", token=token).connect()
        with self.assertRaisesRegex(rpcd.ConnectError, "mismatch"):
            await self.client(address.replace("127.0.0.1", "localhost"), ca=cert).connect()

        self.daemon.kill()
        os.environ["RPCD_TLS_CLIENT_CA"] = str(cert)
        self.daemon.start()
        await self.client(address, token=token, ca=cert, cert=cert, key=key).connect()
        with self.assertRaises(rpcd.ConnectError):
            await self.client(address, token=token, ca=cert).connect()


class Calling(Case):
    async def test_failures_and_protocol_errors_differ(self) -> None:
        self.daemon.start()
        client = self.client()
        with self.assertRaises(rpcd.Failure) as caught:
            await client.call("workspace/read", {"path": "absent.md"})
        self.assertEqual(caught.exception.code, "NOT_FOUND")
        self.assertNotIn("NOT_FOUND", caught.exception.message)
        await self.refused("METHOD_NOT_FOUND", client.call("system/pong"))
        error = await self.refused("INVALID_PARAMS", client.call("system/echo", {"text": 1}))
        self.assertEqual((error.code, error.data["field"]), (-32602, "text"))
        self.assertEqual(pickle.loads(pickle.dumps(error)).reason, error.reason)
        self.assertIn("openrpc", await client.call("rpc.discover"))

    async def test_concurrent_calls_pass_a_slow_one(self) -> None:
        client = await self.serve(Hang().namespace)
        slow = asyncio.create_task(client.call("t/hang"))
        params = [{"text": str(n)} for n in range(1000)]
        self.assertEqual(
            await asyncio.gather(*(client.call("system/echo", p) for p in params)), params
        )
        self.assertTrue(slow.cancel())

    async def test_cancelling_and_timeouts_reach_the_handler(self) -> None:
        hang = Hang()
        client = await self.serve(hang.namespace)
        call = asyncio.create_task(client.call("t/hang"))
        await until(lambda: hang.started == 1)
        call.cancel()
        await until(lambda: hang.ended == 1)
        error = await self.refused("TIMEOUT", client.call("t/hang", timeout=0.2))
        self.assertIsInstance(error, TimeoutError)
        await self.refused("TIMEOUT", self.client(timeout=0.2).call("t/hang"))
        await until(lambda: hang.ended == hang.started)

    async def test_times_out_on_a_silent_daemon(self) -> None:
        path = str(self.daemon.home / "silent")
        peers = []
        async with await asyncio.start_unix_server(lambda _, w: peers.append(w), path):
            await self.refused("TIMEOUT", self.client(path).call("system/ping", timeout=0.1))
            await self.refused("TIMEOUT", self.client(path, token="x").call("a/b", timeout=0.1))
            for peer in peers:
                peer.close()

    async def test_carries_a_message_of_16_mib(self) -> None:
        self.daemon.start()
        client = self.client()
        params = {"text": "é" * ((8 << 20) - 50)}
        self.assertTrue(await client.call("system/echo", params) == params)
        await self.refused(
            "MESSAGE_TOO_LARGE", client.call("system/echo", {"text": "é" * (8 << 20)})
        )
        with self.assertRaises(ValueError):
            await client.call("system/echo", {"text": "\ud800"})
        self.assertEqual(await client.call("system/ping"), "pong")

    async def test_reads_split_characters_and_raw_line_separators(self) -> None:
        async def dribble(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            replies, requests = await asyncio.open_unix_connection(self.daemon.socket)
            requests.write(await reader.readline())
            reply = json.dumps(json.loads(await replies.readline()), ensure_ascii=False)
            for byte in f"{reply}\n".encode():
                writer.write(bytes([byte]))
                await asyncio.sleep(0.001)
            requests.close()
            writer.close()

        self.daemon.start()
        path, params = str(self.daemon.home / "dribble"), {"text": "é\u2028😀\u2029\x85\n"}
        async with await asyncio.start_unix_server(dribble, path):
            self.assertEqual(await self.client(path).call("system/echo", params), params)
