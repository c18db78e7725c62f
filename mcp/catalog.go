package mcp

import (
	"encoding/base64"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/suggest"
	"github.com/rpcd/rpcd/server"
)

// An entry is what tools, resources and prompts have in common.
type entry struct {
	key     string // the name or URI
	method  server.Method
	listing []byte // the entry as a list shows it
}

func (e *entry) common() *entry { return e }

// A catalog is a set of entries by key. The zero value is empty.
type catalog[T interface{ common() *entry }] struct {
	mu       sync.RWMutex
	byKey    map[string]T
	byMethod map[string][]string // keys
	sorted   []T                 // nil after a change; never modified
}

// add adds item, or returns the one that has its key.
func (c *catalog[T]) add(item T) (rival T, added bool) {
	e := item.common()
	c.mu.Lock()
	defer c.mu.Unlock()
	if rival, taken := c.byKey[e.key]; taken {
		return rival, false
	}
	if c.byKey == nil {
		c.byKey, c.byMethod = map[string]T{}, map[string][]string{}
	}
	c.byKey[e.key] = item
	c.byMethod[e.method.Name] = append(c.byMethod[e.method.Name], e.key)
	c.sorted = nil
	return rival, true
}

func (c *catalog[T]) remove(key string) (T, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	item, ok := c.byKey[key]
	if ok {
		method := item.common().method.Name
		delete(c.byKey, key)
		c.byMethod[method] = slices.DeleteFunc(c.byMethod[method], func(k string) bool { return k == key })
		c.sorted = nil
	}
	return item, ok
}

// removeMethod removes the entries of a method and reports whether there were any.
func (c *catalog[T]) removeMethod(method string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	keys := c.byMethod[method]
	for _, key := range keys {
		delete(c.byKey, key)
		c.sorted = nil
	}
	delete(c.byMethod, method)
	return len(keys) > 0
}

func (c *catalog[T]) get(key []byte) (T, bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	item, ok := c.byKey[string(key)]
	return item, ok
}

// all returns the entries in the order of their keys.
func (c *catalog[T]) all() []T {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sorted == nil {
		c.sorted = slices.SortedFunc(maps.Values(c.byKey), func(a, b T) int {
			return strings.Compare(a.common().key, b.common().key)
		})
	}
	return c.sorted
}

// named returns the entry that the raw JSON string name asks for. The error
// suggests the nearest that the caller may use.
func (c *catalog[T]) named(x *exchange, kind string, name []byte) (item T, err error) {
	key, ok := jsonscan.Text(name)
	if !ok {
		return item, mcpwire.BadField("name", "the name of a "+kind)
	}
	if item, ok = c.get(key); ok {
		return item, nil
	}
	var keys []string
	for _, item := range c.all() {
		if e := item.common(); e.method.Allows(x.call.Principal()) {
			keys = append(keys, e.key)
		}
	}
	hint := kind + "s/list shows what there is"
	if near := suggest.Nearest(string(key), keys); near != "" {
		hint = "did you mean " + near + "?"
	}
	return item, rpcerr.With(rpcerr.InvalidParams.New("unknown %s %.80q; %s", kind, key, hint), "field", "name")
}

// A cursor is the last key of the page before, so it stays good while entries
// come and go. The prefix is its format's version.
const cursorPrefix = "1:"

// list answers a list request with a page of what the caller may use.
func (c *catalog[T]) list(x *exchange, member string) ([]byte, error) {
	items := c.all()
	if raw := jsonscan.Member(x.call.Params, "cursor"); !jsonscan.IsNull(raw) && string(raw) != `""` {
		text, _ := jsonscan.String(raw)
		decoded, err := base64.RawURLEncoding.DecodeString(text)
		last, ok := strings.CutPrefix(string(decoded), cursorPrefix)
		if err != nil || !ok {
			return nil, mcpwire.BadField("cursor", "the nextCursor of an earlier page")
		}
		i, found := slices.BinarySearchFunc(items, last, func(item T, key string) int {
			return strings.Compare(item.common().key, key)
		})
		if found {
			i++
		}
		items = items[i:]
	}

	body := append(jsonscan.AppendString([]byte("{"), member), ":["...)
	principal, count, last := x.call.Principal(), 0, ""
	for _, item := range items {
		e := item.common()
		if !e.method.Allows(principal) {
			continue
		}
		if count > 0 {
			if count == x.svc.opts.PageSize || len(body)+len(e.listing) > x.svc.opts.MaxResult {
				body = base64.RawURLEncoding.AppendEncode(append(body, `],"nextCursor":"`...), []byte(cursorPrefix+last))
				return x.cacheable(append(body, `"}`...)), nil
			}
			body = append(body, ',')
		}
		body = append(body, e.listing...)
		count, last = count+1, e.key
	}
	return x.cacheable(append(body, "]}"...)), nil
}
