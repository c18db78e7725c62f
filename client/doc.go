// Package client calls an rpcd server, and serves methods through one.
//
//	c := client.New("", nil) // the daemon's default socket
//	defer c.Close()
//	sum, err := client.Call[int](ctx, c, "calc/add", map[string]int{"a": 1, "b": 2})
//
// A [Client] is safe for concurrent use, and all its calls share one
// connection. Wherever a type parameter or a value stands for JSON,
// [encoding/json.RawMessage] passes it undecoded.
//
// # Errors
//
// [errors.As] finds an *ack.Error if the method ran and failed, and a
// *jsonrpc2.Error (github.com/sourcegraph/jsonrpc2) for a protocol error. When a
// call's context ends, the call returns the context's error and the server is
// told to cancel it. A deadline also travels with the call.
//
// # Connections
//
// The client connects on first use, and again when it is used after a loss,
// with a growing pause between failed attempts. It never sends a call twice:
// [ErrUnreachable] means that the call was not sent, and [ErrDisconnected] that
// it may have run.
//
// A client with a name, a subscription or a provided namespace reconnects by
// itself, logs in and restores them before any new call is sent. Streams are not
// restored. [Options.OnReconnect] and [ErrGap] tell the application of the gap.
//
// # Ordering
//
// No code of the application runs on the goroutine that reads the connection,
// so any handler or callback may use the client. Incoming calls run
// concurrently. Incoming notifications run one at a time, in order. A stream or
// a subscription that nobody reads holds up nothing else.
package client
