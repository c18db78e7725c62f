// Package server serves typed Go functions as JSON-RPC 2.0 methods.
//
//	srv := server.New(nil)
//	server.Handle(srv.Namespace("calc"), "add", add, server.Doc("Add two numbers."))
//	err := srv.ListenAndServe("/run/user/1000/calc.sock")
//
// # One path
//
// Every call, from any listener or wire or from this process, goes the same way:
//
//	login, rate limit → route → scopes → middleware → validate and decode → handler → ACK
//
// A handler's value becomes a success ACK and its error a failure ACK; see
// package ack for giving it a code. A *jsonrpc2.Error is sent as a protocol
// error instead. A panic costs only its own call.
//
// # Order
//
// Calls run concurrently and are answered as they finish. A notification, or a
// call of an [Ordered] method such as auth/login, finishes before any later message of its connection starts,
// unless its handler calls back. Replies, cancellations and stream traffic
// never wait for one.
//
// # Cancellation
//
// A handler's context ends when the caller cancels or is gone, when the call
// times out, when a shutdown runs out of time, and when the handler returns.
// The caller is answered at that moment, exactly once, whether or not the
// handler notices. A notification outlives a caller that merely hangs up. A
// handler that would otherwise run for ever should also end on [Conn.Context].
//
// # Other wires
//
// [Server.ServeConn] speaks newline-delimited JSON-RPC on any byte stream. A
// wire with other messages calls [Server.Attach] for each connection and
// [Conn.Start] for each request, and gets the same checks and limits.
package server
