"""Plays a plan (see plan_test.go) with the official Python client and prints what it saw."""

import asyncio
import json
import os
import sys
from typing import Any

from mcp.client import Client
from mcp.client.oauth import BearerAuth
from mcp.client.stdio import StdioServerParameters
from mcp.types import ElicitResult, TextContent


async def play(plan: dict[str, Any]) -> dict[str, Any]:
    async def accept(context: object, params: object) -> ElicitResult:
        return ElicitResult(action="accept", content=plan["answer"])

    command = plan["command"]
    server = plan["url"] or StdioServerParameters(
        command=command[0], args=command[1:], env=dict(os.environ)
    )
    async with Client(
        server,
        mode="auto" if plan["stateless"] else "legacy",
        auth=BearerAuth(plan["token"]) if plan["token"] else None,
        elicitation_callback=accept,
    ) as client:
        tools = [tool.name for tool in (await client.list_tools()).tools]
        results = []
        for call in plan["calls"]:
            result = await client.call_tool(call["name"], call["arguments"])
            block = result.content[0]
            text = block.text if isinstance(block, TextContent) else ""
            results.append(
                {"isError": result.is_error, "structured": result.structured_content, "text": text}
            )
        return {"version": client.protocol_version, "tools": tools, "results": results}


if __name__ == "__main__":
    json.dump(asyncio.run(play(json.loads(sys.argv[1]))), sys.stdout)
