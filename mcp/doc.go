// Package mcp serves the Model Context Protocol from a [server.Server], on
// every connection beside the plain methods and, through [Service.ServeHTTP],
// over Streamable HTTP. One endpoint serves both eras: the initialize handshake
// of revisions 2024-11-05 to 2025-11-25, and the stateless 2026-07-28.
//
// # Everything is a method
//
// A tool is a method that was registered with [server.Tool]. A [Resource] or a
// [Prompt] names the method that produces it. Each request therefore takes the
// path of any call, with that method's validation, scope, rate limit, timeout
// and middleware, and a client is shown only what it may call.
//
// A tool's structuredContent is the method's exact ACK, its text content is the
// same as JSON unless the handler used [AddContent], and isError is set for a
// failure. Bad arguments are such a failure, with the code INVALID_PARAMS. On a
// byte stream, a caller that has not sent initialize and names no revision in
// its _meta gets plain ACKs instead of MCP's frames.
//
// # Asking the client
//
// [Elicit], [ElicitForm], [ElicitURL], [Sample] and [Roots] work in both eras,
// provided that the handler keeps two rules: ask before changing anything, and
// return the error of a question. A client that made the handshake is asked
// while the handler waits. A stateless client cannot be, so the question
// returns [ErrPending], the client is sent it in place of a result, and the
// handler runs again from its start with the answers so far. Questions that are
// all asked before the handler returns travel together.
package mcp
