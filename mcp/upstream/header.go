package upstream

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"golang.org/x/net/http/httpguts"
)

// checkHeader repeats no value, nor a bad name, which may be a whole "Name: secret".
func checkHeader(header http.Header) error {
	for name, values := range header {
		if !httpguts.ValidHeaderFieldName(name) {
			return errors.New("a header's name is empty, or has a space, a colon or the like in it")
		}
		for _, value := range values {
			if !httpguts.ValidHeaderFieldValue(value) {
				return fmt.Errorf("the header %s has a line break or another control character in it", name)
			}
		}
	}
	return nil
}

// client returns the HTTP client for a Config that has passed its check.
func (c Config) client() *http.Client {
	client := *cmp.Or(c.HTTPClient, http.DefaultClient)
	origin, _ := url.Parse(c.URL)
	client.Transport = &headerTransport{cmp.Or(client.Transport, http.DefaultTransport), origin, c.Header}
	return &client
}

// A headerTransport adds headers to the requests for one origin. Those that MCP
// itself has set stay as they are.
type headerTransport struct {
	next   http.RoundTripper
	origin *url.URL
	header http.Header
}

func (t *headerTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Scheme != t.origin.Scheme || req.URL.Host != t.origin.Host {
		return t.next.RoundTrip(req)
	}
	req = req.Clone(req.Context())
	for name, values := range t.header {
		if name = http.CanonicalHeaderKey(name); req.Header[name] == nil {
			req.Header[name] = values
		}
	}
	return t.next.RoundTrip(req)
}
