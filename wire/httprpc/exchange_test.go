package httprpc

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/rpcd/rpcd/server"
)

func TestBodiesAndStatuses(t *testing.T) {
	f := start(t, server.Options{}, nil)
	for _, c := range []struct {
		name, body string
		status     int
		part       string
	}{
		{"success", hello, 200, `{"jsonrpc":"2.0","id":1,"result":{"success":true,"data":"hi"}}` + "\n"},
		{"failure", call("t/fail", "{}"), 200, `"error":"NOT_FOUND: no"`},
		{"as an editor saves it", "\ufeff\r\n" + strings.ReplaceAll(hello, ",", ",\r\n  ") + "\r\n\r\n", 200, `"hi"`},
		{"batch", "[\n" + hello + ",\n" + call("t/none", "{}") + "\n]", 200, "METHOD_NOT_FOUND"},
		{"an id that looks like an error", strings.Replace(hello, "1", `"\",\"error\":{"`, 1), 200, `"hi"`},
		{"empty", "", 400, "empty"},
		{"blank", " \r\n", 400, "empty"},
		{"broken", hello[:20], 400, "PARSE_ERROR"},
		{"line feed in a string", call("t/echo", "{\"text\":\"a\nb\"}"), 400, "PARSE_ERROR"},
		{"two messages", note + "\n" + note, 400, "PARSE_ERROR"},
		{"empty batch", "[]", 400, "INVALID_REQUEST"},
		{"bad params", call("t/echo", `{"text":1}`), 400, `"field":"text"`},
		{"unknown method", call("t/ecco", "{}"), 404, "t/echo"},
		{"panic", call("t/panic", "{}"), 500, "INTERNAL"},
	} {
		r := f.post(c.body)
		if r.status != c.status || !strings.Contains(r.body, c.part) || !json.Valid([]byte(r.body)) {
			t.Errorf("%s: %d %s", c.name, r.status, r.body)
		}
		r.wantHeader("Content-Type", "application/json")
	}
	if len(f.events) > 0 {
		t.Error("part of a refused body ran")
	}
	f.post(`{"jsonrpc":"2.0","id":1,"method":"t/wait","meta":{"timeout_ms":20}}`).want(504, "TIMEOUT")
}

func TestNotificationHasRunWhen204Arrives(t *testing.T) {
	f := start(t, server.Options{}, nil)
	f.post(note).want(204)
	f.post("[" + note + "," + note + "]").want(204)
	if len(f.events) != 3 {
		t.Errorf("%d notifications ran", len(f.events))
	}
}

func TestLargeMessages(t *testing.T) {
	f := start(t, server.Options{}, nil)
	large := strings.Repeat("x", 1<<20)
	f.post(call("t/echo", `{"text":"`+large+`"}`)).want(200, `"`+large+`"}}`+"\n")
	f.post(`{"jsonrpc":"2.0","id":"`+large+`","method":"t/none"}`).want(404, large, "METHOD_NOT_FOUND")
}

func TestSizeLimit(t *testing.T) {
	const limit = 4096
	f := start(t, server.Options{Limits: server.Limits{MaxMessage: limit}}, nil)
	for size, status := range map[int]int{limit: 200, limit + 1: 413, limit + bodySlack: 413, 50 * limit: 413} {
		body := hello + strings.Repeat(" ", size-len(hello))
		f.post(body).want(status)
		r := f.do(f.request("POST", "/rpc", iotest.HalfReader(strings.NewReader(body)))).want(status) // chunked
		if status == 413 {
			r.want(413, "max_message")
		}
	}
}

func TestConnectionIsReused(t *testing.T) {
	f := start(t, server.Options{}, nil)
	fresh := 0
	trace := &httptrace.ClientTrace{ConnectStart: func(string, string) { fresh++ }}
	for i := range 200 {
		r := f.request("POST", "/rpc", strings.NewReader([]string{hello, call("t/none", "{}")}[i%2]))
		f.do(r.WithContext(httptrace.WithClientTrace(r.Context(), trace))).want([]int{200, 404}[i%2])
	}
	if fresh != 1 {
		t.Errorf("%d connections", fresh)
	}
}

func TestStreamItemsArriveAsTheyAreSent(t *testing.T) {
	const readTimeout = time.Second
	f := start(t, server.Options{Limits: server.Limits{ReadTimeout: readTimeout}}, nil)
	resp, err := f.client.Do(f.request("POST", "/rpc", strings.NewReader(call("t/ticks", "{}"))))
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	lines := bufio.NewReader(resp.Body)
	if first := must(lines.ReadString('\n')); !strings.Contains(first, "$/stream") || resp.Header.Get("Content-Type") != "application/x-ndjson" {
		t.Errorf("%s as %v", first, resp.Header)
	}
	time.Sleep(readTimeout * 5 / 4) // which must not apply to the response
	close(f.release)
	if rest := string(must(io.ReadAll(lines))); !strings.Contains(rest, `"data":"released"`) {
		t.Error(rest)
	}
}

func rawPost(length int, body string) string {
	return fmt.Sprintf("POST /rpc HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", length, body)
}

func TestHangingUpCancelsTheCall(t *testing.T) {
	f := start(t, server.Options{}, nil)
	body := call("t/wait", "{}")
	c := f.dial(rawPost(len(body), body))
	f.await("waiting")
	_ = c.Close()
	f.await("cancelled")
}

func TestClientThatStopsReadingIsDropped(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{WriteTimeout: 100 * time.Millisecond}}, nil)
	body := call("t/flood", "{}")
	f.dial(rawPost(len(body), body))
	f.await("cancelled")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if err := f.web.Shutdown(ctx); err != nil {
		t.Errorf("its handler never returned: %v", err)
	}
}

func TestUnfinishedBodyDoesNotRun(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{ReadTimeout: 500 * time.Millisecond}}, nil)
	got := string(must(io.ReadAll(f.dial(rawPost(len(note)+1, note)))))
	if !strings.HasPrefix(got, "HTTP/1.1 408") || !strings.Contains(got, "read_timeout") || len(f.events) > 0 {
		t.Errorf("%d ran, and the answer is %s", len(f.events), got)
	}
}

func TestUnderAnotherServer(t *testing.T) {
	for _, http2 := range []bool{false, true} {
		f := newFixture(t, server.Options{}, nil)
		ts := httptest.NewUnstartedServer(http.StripPrefix("/api", f.web))
		ts.EnableHTTP2 = http2
		ts.StartTLS()
		defer ts.Close()
		f.client, f.addr = ts.Client(), ts.Listener.Addr().String()
		close(f.release)
		for body, part := range map[string]string{call("auth/whoami", "{}"): "anonymous", call("t/ticks", "{}"): "released"} {
			r := f.request("POST", "/api/rpc", strings.NewReader(body))
			r.URL.Scheme = "https"
			f.do(r).want(200, part)
		}
	}
}

func TestUnknownListenerNeedsAToken(t *testing.T) {
	f := newFixture(t, server.Options{}, nil)
	f.addr = "localhost"
	w := httptest.NewRecorder()
	f.web.ServeHTTP(w, f.request("POST", "/rpc", strings.NewReader(hello)))
	if w.Code != 401 {
		t.Errorf("%d %s", w.Code, w.Body)
	}
}
