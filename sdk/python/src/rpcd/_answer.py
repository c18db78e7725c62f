"""Answering the calls that the daemon forwards."""

import asyncio

from ._connection import Connection, Message
from ._errors import Failure, ProtocolError, failure_ack, log
from ._flow import DEFAULT_WINDOW, Flow
from ._namespace import Method

_MAX_HANDLERS = 16384


def _error(code: int, reason: str, message: str) -> Message:
    return {"error": {"code": code, "message": message, "data": {"reason": reason}}}


def _relay(error: ProtocolError) -> Message:
    return {"error": {"code": error.code, "message": error.message, "data": error.data}}


def dispatch(connection: Connection, request: Message, method: Method | None) -> None:
    """Start a handler. It runs beside the reader, so it may call the daemon itself."""
    name = request["method"]
    if method is None:
        _reply(connection, request, _error(-32601, "METHOD_NOT_FOUND", f"no method {name} here"))
        return
    if len(connection.handlers) >= _MAX_HANDLERS:
        log.warning("refused %r: %d handlers have not finished", name, _MAX_HANDLERS)
        _reply(connection, request, _error(503, "BUSY", "the provider has too many calls"))
        return
    meta = request.get("meta") or {}
    flow = Flow(connection, request.get("id", ""), meta.get("window") or DEFAULT_WINDOW)

    async def answer() -> None:
        try:
            if "id" in request:
                _reply(connection, request, await _run(method, request, flow, meta))
            else:
                async with connection.notification_order:
                    await _run(method, request, flow, meta)
        except asyncio.CancelledError:
            _reply(connection, request, _error(-32800, "CANCELLED", "cancelled"))
            raise
        finally:
            flow.abort()
            del connection.handlers[key]

    key = request.get("id", flow)
    if "id" in request:
        connection.flows[flow.id] = flow
    connection.handlers[key] = asyncio.create_task(answer())


async def _run(method: Method, request: Message, flow: Flow, meta: Message) -> Message:
    arguments = None
    try:
        arguments = method.bind(request.get("params"), flow, meta)
        return {"result": {"success": True, "data": await method.run(arguments, flow)}}
    except Failure as failure:
        return {"result": failure_ack(failure)}
    except Exception as error:
        # A protocol error from a call that the handler made is not passed on: to our caller,
        # 401 or 429 would claim that this method never ran.
        if isinstance(error, ProtocolError) and (arguments is None or error is flow.error):
            return _relay(error)
        if not flow.error:
            log.exception("%s raised", request["method"])
        return _error(-32603, "INTERNAL", "the handler raised; see the provider's log")


def _reply(connection: Connection, request: Message, outcome: Message) -> None:
    if "id" not in request:
        return
    try:
        connection.write({"id": request["id"], **outcome})
        return
    except ProtocolError as error:
        outcome = _error(413, "RESPONSE_TOO_LARGE", error.message)
    except (TypeError, ValueError, RecursionError):
        log.exception("%s returned what JSON cannot hold", request["method"])
        outcome = _error(-32603, "INTERNAL", "the result has no JSON form; see the provider's log")
    connection.write({"id": request["id"], **outcome})
