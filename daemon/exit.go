package daemon

import (
	"errors"
	"syscall"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
)

// The exit statuses. An error that is not marked otherwise is the user's to
// mend, in the command line or the configuration.
const (
	exitFailure    = 1
	exitUsage      = 2
	exitConnection = 3
)

// statusError gives an error an exit status. With no error it ends the command
// silently, for one that has already said what went wrong.
type statusError struct {
	status int
	err    error
}

func (e statusError) Unwrap() error { return e.err }

func (e statusError) Error() string {
	if e.err == nil {
		return ""
	}
	return e.err.Error()
}

// connectionError marks err, unless it is nil, as one of reaching or serving a peer.
func connectionError(err error) error {
	if err == nil {
		return nil
	}
	return statusError{exitConnection, err}
}

// interrupted ends a command silently, with the status that a shell gives a
// process killed by that signal.
type interrupted struct{ signal syscall.Signal }

func (interrupted) Error() string { return "" }

func exitStatus(err error) int {
	if e, ok := errors.AsType[interrupted](err); ok {
		return 128 + int(e.signal)
	}
	if e, ok := errors.AsType[statusError](err); ok {
		return e.status
	}
	if _, ok := errors.AsType[*ack.Error](err); ok {
		return exitFailure
	}
	if _, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return exitConnection
	}
	if err != nil {
		return exitUsage
	}
	return 0
}
