package mcp

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"slices"
	"strings"

	"github.com/sourcegraph/jsonrpc2"
	"github.com/yosida95/uritemplate/v3"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// A Resource is something that a client can read by URI, by way of a method.
//
// The method's result type decides the contents: a string is text, a []byte is
// a blob, [ResourceContents] or a slice of them is sent as it is, and anything else is
// JSON text. A failure with the code NOT_FOUND is MCP's "resource not found".
type Resource struct {
	// URI is a URI, or an RFC 6570 template whose variables are params of
	// Method: "notes://{id}" or, to match slashes too, "file:///{+path}".
	URI string

	// Method is the full name of the method that reads it.
	Method string

	// Name defaults to the URI; Title and Description to the method's.
	Name, Title, Description string
	MIMEType                 string

	// Complete suggests values for a template's variables.
	Complete Completer
}

type resource struct {
	entry
	mimeType string
	template *uritemplate.Template // nil for a plain URI
	complete Completer
}

// maxURI bounds what is matched against templates and kept in subscriptions.
const maxURI = 8 << 10

// AddResource offers r until it is removed, or its method is.
func (s *Service) AddResource(r Resource) error {
	s.bindMu.Lock()
	defer s.bindMu.Unlock()
	res, err := s.newResource(r)
	if err != nil {
		return fmt.Errorf("mcp: resource %q: %w", r.URI, err)
	}
	if _, added := s.resourceCatalog(r.URI).add(res); !added {
		return fmt.Errorf("mcp: resource %q has already been added", r.URI)
	}
	s.listeners.listChanged(mcpwire.ResourcesChanged, &res.method)
	return nil
}

// RemoveResource withdraws the resource with this URI or template, and reports
// whether there was one.
func (s *Service) RemoveResource(uri string) bool {
	res, ok := s.resourceCatalog(uri).remove(uri)
	if ok {
		s.listeners.listChanged(mcpwire.ResourcesChanged, &res.method)
	}
	return ok
}

// ResourceUpdated tells the clients that subscribed to uri to read it again.
// A template's variables must be percent-encoded in it, as clients do. It never
// waits for them, and updates that come faster than a client takes them are
// told as one.
func (s *Service) ResourceUpdated(uri string) {
	if res, _ := s.findResource(uri); res != nil {
		s.listeners.post(notice{mcpwire.ResourceUpdated, uri}, &res.method)
	}
}

func isTemplate(uri string) bool { return strings.ContainsAny(uri, "{}") }

func (s *Service) resourceCatalog(uri string) *catalog[*resource] {
	if isTemplate(uri) {
		return &s.templates
	}
	return &s.resources
}

func (s *Service) newResource(r Resource) (*resource, error) {
	m, err := s.bindable(r.Method)
	if err != nil {
		return nil, err
	}
	res := &resource{entry: entry{key: r.URI, method: m}, mimeType: r.MIMEType, complete: r.Complete}
	listing := struct {
		URI         string `json:"uri,omitempty"`
		Template    string `json:"uriTemplate,omitempty"`
		Name        string `json:"name"`
		Title       string `json:"title,omitempty"`
		Description string `json:"description,omitempty"`
		MIMEType    string `json:"mimeType,omitempty"`
	}{r.URI, "", cmp.Or(r.Name, r.URI), cmp.Or(r.Title, m.Title), cmp.Or(r.Description, m.Description), r.MIMEType}

	var variables []string
	if isTemplate(r.URI) {
		if res.template, err = uritemplate.New(r.URI); err != nil {
			return nil, err
		}
		variables = res.template.Varnames()
		listing.URI, listing.Template = "", r.URI
	} else if u, err := url.Parse(r.URI); err != nil || u.Scheme == "" || len(r.URI) > maxURI {
		return nil, errors.New("it is not a URI with a scheme, as notes://today is")
	}
	res.listing = encode(listing)
	return res, checkVariables(&m, variables)
}

// checkVariables refuses a URI whose variables m would refuse on every read.
func checkVariables(m *server.Method, variables []string) error {
	known := paramsOf(m)
	for _, p := range known {
		if p.Required && !slices.Contains(variables, p.Name) {
			return fmt.Errorf("%s needs the param %q; put {%[2]s} in the URI", m.Name, p.Name)
		}
	}
	closed := string(jsonscan.Member(m.Params, "additionalProperties")) == "false"
	for _, v := range variables {
		if closed && !slices.ContainsFunc(known, func(p param) bool { return p.Name == v }) {
			return fmt.Errorf("%s has no param %q", m.Name, v)
		}
	}
	return nil
}

// findResource returns the resource for uri, or nil, and its method's params.
// Of several templates that match, the one that spells out most of uri wins.
func (s *Service) findResource(uri string) (found *resource, params map[string]any) {
	if res, ok := s.resources.get([]byte(uri)); ok || len(uri) > maxURI {
		return res, nil
	}
	least := 0
	for _, res := range s.templates.all() {
		values := res.template.Match(uri)
		if values == nil {
			continue
		}
		candidate, captured := map[string]any{}, 0
		for name, value := range values {
			// To RFC 6570 a comma makes a list; to a param that is no array it is a comma.
			joined := strings.Join(value.V, ",")
			if candidate[name] = joined; takesList(&res.method, name) {
				candidate[name] = value.V
			}
			captured += len(joined)
		}
		if found == nil || captured < least {
			found, params, least = res, candidate, captured
		}
	}
	return found, params
}

func takesList(m *server.Method, name string) bool {
	return string(jsonscan.Member(paramSchema(m, name), "type")) == `"array"`
}

func (x *exchange) noResource(uri, why string) error {
	if x.plain() {
		return ack.Errorf("NOT_FOUND", "%s", why)
	}
	code := int64(mcpwire.CodeResourceNotFound)
	if x.modern() {
		code = jsonrpc2.CodeInvalidParams
	}
	return rpcerr.With(mcpwire.Error(code, "NOT_FOUND", why), "uri", uri[:min(len(uri), maxURI)])
}

func (x *exchange) unknownResource(uri string) error {
	return x.noResource(uri, fmt.Sprintf("there is no resource %.200q; resources/list and resources/templates/list show what there is", uri))
}

func (s *Service) listResources(x *exchange) ([]byte, error) {
	return s.resources.list(x, "resources")
}

func (s *Service) listTemplates(x *exchange) ([]byte, error) {
	return s.templates.list(x, "resourceTemplates")
}

func (s *Service) readResource(x *exchange) ([]byte, error) {
	uri, err := x.text("uri")
	if err != nil {
		return nil, err
	}
	res, params := s.findResource(uri)
	if res == nil {
		return x.failed(x.unknownResource(uri))
	}
	data, err := x.run(x, server.Request{Method: res.method.Name, Params: encode(params)})
	if failure, ok := errors.AsType[*ack.Error](err); ok && failure.Code == "NOT_FOUND" {
		err = x.noResource(uri, failure.Message)
	}
	if err != nil {
		return x.failed(err)
	}
	all, err := res.contents(data)
	if err != nil {
		return x.failed(ack.Errorf("BAD_RESULT", "%s did not return a resource: %v", res.method.Name, err))
	}
	if len(all) == 0 {
		return x.failed(x.noResource(uri, "the resource has no contents"))
	}
	wire := make([]*wireContents, len(all))
	for i, c := range all {
		c.URI, c.MIMEType = cmp.Or(c.URI, uri), cmp.Or(c.MIMEType, res.mimeType)
		wire[i] = c.wire()
	}
	body := withMember([]byte("{}"), "contents", encode(wire))
	if err := x.tooLarge(len(body)); err != nil {
		return x.failed(err)
	}
	return x.cacheable(body), nil
}

// contents reads the data of the method's ACK.
func (r *resource) contents(data []byte) (all []ResourceContents, err error) {
	switch r.method.Types.Result {
	case reflect.TypeFor[ResourceContents](), reflect.TypeFor[*ResourceContents](), reflect.TypeFor[[]ResourceContents]():
		err = codec.Unmarshal(asList(data), &all)
		return all, err
	case reflect.TypeFor[[]byte]():
		all = []ResourceContents{{Blob: []byte{}}}
		return all, codec.Unmarshal(data, &all[0].Blob)
	}
	if text, ok := jsonscan.String(data); ok {
		return []ResourceContents{{Text: text}}, nil
	}
	return []ResourceContents{{Text: cmp.Or(string(data), "null"), MIMEType: cmp.Or(r.mimeType, "application/json")}}, nil
}

// mayRead returns an error unless uri is a resource that the caller may read.
func (s *Service) mayRead(x *exchange, uri string) error {
	res, params := s.findResource(uri)
	if res == nil {
		return x.unknownResource(uri)
	}
	var arg string
	if name := res.method.ScopeArg; name != "" {
		arg, _ = params[name].(string)
		arg = cmp.Or(arg, "*") // a default could stand for anything
	}
	return x.authorize(&res.method, arg)
}

// authorize makes the check that calling m would, for a request that tells
// something of m without calling it.
func (x *exchange) authorize(m *server.Method, arg string) error {
	if m.Unscoped {
		return nil
	}
	return x.call.Authorize(m.Name, arg)
}

func (s *Service) subscribe(x *exchange) ([]byte, error) {
	uri, err := x.text("uri")
	if err == nil {
		err = s.mayRead(x, uri)
	}
	if err == nil {
		err = x.connState().listener.subscribe(uri)
	}
	if err != nil {
		return x.failed(err)
	}
	return x.empty(), nil
}

func (s *Service) unsubscribe(x *exchange) ([]byte, error) {
	uri, err := x.text("uri")
	if err != nil {
		return nil, err
	}
	x.connState().listener.unsubscribe(uri)
	return x.empty(), nil
}
