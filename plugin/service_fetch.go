package plugin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"unicode"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// maxFetchBody is what a line can carry in base64.
const maxFetchBody = maxLine / 4 * 3

func newFetchClient() *http.Client {
	return &http.Client{
		// A redirect could lead to a host that was not declared.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			ForceAttemptHTTP2:      true,
			MaxIdleConns:           maxSlowCalls,
			IdleConnTimeout:        serviceTimeout,
			MaxResponseHeaderBytes: 256 << 10,
		},
	}
}

// fetchCapability goes by the URL. What the frame says its host is must only agree.
func fetchCapability(_ *session, f frame) (string, error) {
	address, _ := jsonscan.String(jsonscan.Member(f.json, "url"))
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return "", ack.Errorf("INVALID_URL", "url must be an absolute http or https URL")
	}
	// The transport maps other letters by IDNA's rules, to a name that we would not have checked.
	if strings.ContainsFunc(u.Hostname(), func(r rune) bool { return r > unicode.MaxASCII }) {
		return "", ack.Errorf("INVALID_URL", "the URL's host must be in ASCII: write it in Punycode (xn--)")
	}
	host := strings.ToLower(u.Hostname())
	if stated, ok := jsonscan.String(jsonscan.Member(f.json, "host")); ok && !strings.EqualFold(strings.Trim(stated, "[]"), host) {
		return "", ack.Errorf("HOST_MISMATCH", "host is %.300q, but the URL's is %.300q", stated, host)
	}
	return "http.fetch:" + host, nil
}

type fetchArgs struct {
	URL     string            `json:"url"`
	Method  string            `json:"method"`
	Headers map[string]string `json:"headers"`
	Body    string            `json:"body"`
}

type fetched struct {
	Status   int               `json:"status"`
	Headers  map[string]string `json:"headers"`
	Body     []byte            `json:"body"`
	Encoding string            `json:"encoding"`
}

func (s *session) fetch(ctx context.Context, a fetchArgs) (any, error) {
	req, err := http.NewRequestWithContext(ctx, strings.ToUpper(cmp.Or(a.Method, http.MethodGet)), a.URL, strings.NewReader(a.Body))
	if err != nil {
		return nil, invalid("%v", err)
	}
	for name, value := range a.Headers {
		req.Header.Set(name, value)
	}
	// Left to itself, the transport asks for gzip and undoes it.
	for _, name := range []string{"Host", "Cookie", "Accept-Encoding"} {
		req.Header.Del(name)
	}
	result, err := s.host.exchange(req)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, ack.Errorf("FETCH_TIMEOUT", "%s did not answer in full within %v", req.URL.Host, serviceTimeout)
	}
	return result, err
}

func (h *Host) exchange(req *http.Request) (*fetched, error) {
	resp, err := h.client.Do(req)
	if err != nil {
		return nil, errors.Unwrap(err) // without the URL, whose query may hold a key
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxFetchBody+1))
	if err != nil {
		return nil, err
	}
	if len(body) > maxFetchBody {
		return nil, errTooLarge
	}
	headers := make(map[string]string, len(resp.Header))
	for name, values := range resp.Header {
		headers[strings.ToLower(name)] = strings.ToValidUTF8(strings.Join(values, ", "), "\uFFFD")
	}
	return &fetched{resp.StatusCode, headers, body, "base64"}, nil
}
