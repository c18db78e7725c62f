package upstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/lines"
	"github.com/rpcd/rpcd/internal/supervise"
)

// A pipe is the SDK's connection to a supervised process. Unlike the SDK's own,
// it logs a line that is no message instead of hanging up, since many servers
// print a banner, and it never lets a result overtake the progress before it.
type pipe struct {
	s        *session
	process  *supervise.Process
	incoming chan jsonrpc.Message
	writing  sync.Mutex
}

func newPipe(s *session, process *supervise.Process) *pipe {
	p := &pipe{s: s, process: process, incoming: make(chan jsonrpc.Message)}
	go func() { s.end(p.receive()) }()
	go func() { // in case a descendant keeps the output open
		err := process.Err()
		select {
		case <-s.ctx.Done():
		case <-time.After(supervise.DrainTime):
			s.end(err)
		}
	}()
	return p
}

func (p *pipe) receive() error {
	in := lines.NewReader(p.process.Stdout, p.s.srv.Options().Limits.MaxMessage)
	defer in.Close()
	for {
		line, err := in.Next()
		if _, endless := errors.AsType[*lines.Refusal](err); endless {
			return fmt.Errorf("the process was killed: it printed a line over %d bytes (limits.max_message)", in.Max)
		} else if err != nil {
			return p.process.Hangup()
		}
		message, err := jsonrpc.DecodeMessage(bytes.Clone(line))
		if err != nil {
			p.s.log.Output(supervise.Stdout, line)
			continue
		}
		if req, ok := message.(*jsonrpc.Request); ok && req.Method == "notifications/progress" {
			var progress sdk.ProgressNotificationParams
			if codec.Unmarshal(req.Params, &progress) == nil {
				p.s.passProgress(&progress)
			}
			continue
		}
		select {
		case p.incoming <- message:
		case <-p.s.ctx.Done():
		}
	}
}

func (p *pipe) Connect(context.Context) (sdk.Connection, error) { return p, nil }
func (p *pipe) SessionID() string                               { return "" }

func (p *pipe) Read(context.Context) (jsonrpc.Message, error) {
	select {
	case message := <-p.incoming:
		return message, nil
	case <-p.s.ctx.Done():
		return nil, context.Cause(p.s.ctx)
	}
}

func (p *pipe) Write(_ context.Context, message jsonrpc.Message) error {
	line, err := jsonrpc.EncodeMessage(message)
	if err != nil {
		return err
	}
	p.writing.Lock()
	defer p.writing.Unlock()
	if _, err := p.process.Stdin.Write(append(line, '\n')); err != nil {
		// How the process ended says more than a broken pipe does.
		select {
		case <-p.s.ctx.Done():
			return context.Cause(p.s.ctx)
		case <-time.After(supervise.DrainTime):
			return err
		}
	}
	return nil
}

func (p *pipe) Close() error {
	p.s.end(errors.New("the connection was closed"))
	return nil
}
