package mcp

import (
	"context"
	"sync"
)

// An exchange is one MCP request while it is being served.
type exchange struct {
	mu      sync.Mutex
	content []Content
}

type exchangeKey struct{}

func exchangeFrom(ctx context.Context) *exchange {
	x, _ := ctx.Value(exchangeKey{}).(*exchange)
	return x
}

func (x *exchange) addContent(blocks []Content) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.content = append(x.content, blocks...)
}
