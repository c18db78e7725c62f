package certs

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

var quiet = slog.New(slog.DiscardHandler)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newPair(t *testing.T, hosts ...string) Files {
	dir := t.TempDir()
	f := Files{Cert: filepath.Join(dir, "cert.pem"), Key: filepath.Join(dir, "key.pem")}
	cert, key, err := SelfSigned(hosts, time.Hour)
	if err = errors.Join(err, os.WriteFile(f.Cert, cert, 0o600), os.WriteFile(f.Key, key, 0o600)); err != nil {
		t.Fatal(err)
	}
	return f
}

func copyFile(t *testing.T, from, to string) {
	if err := os.WriteFile(to, must(os.ReadFile(from)), 0o600); err != nil {
		t.Fatal(err)
	}
}

// handshake connects over loopback, and returns what either side objected to.
func handshake(server, client *tls.Config, name string) error {
	l := must(tls.Listen("tcp", "127.0.0.1:0", server))
	defer l.Close()
	served := make(chan error)
	go func() {
		c := must(l.Accept())
		served <- errors.Join(c.(*tls.Conn).Handshake(), c.Close())
	}()
	client = client.Clone()
	client.ServerName = name
	c := tls.Client(must(net.Dial("tcp", l.Addr().String())), client)
	_, err := io.ReadAll(c)
	_ = c.Close()
	return errors.Join(err, <-served)
}

func TestSelfSignedCoversItsHostsOnly(t *testing.T) {
	pair := newPair(t, "Box.lan.", "127.0.0.1", "[::1]", "bücher.lan", "*.apps.lan")
	server, client := must(Server(pair, quiet)), must(Client(pair.Cert, "", ""))
	for _, name := range []string{"box.lan", "127.0.0.1", "::1", "xn--bcher-kva.lan", "a.apps.lan"} {
		if err := handshake(server, client, name); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	if handshake(server, client, "other.lan") == nil {
		t.Error("accepted for another name")
	}
	if handshake(server, must(Client(newPair(t, "box.lan").Cert, "", "")), "box.lan") == nil {
		t.Error("accepted by a client that trusts another certificate")
	}
	if server.Certificates[0].Leaf.IsCA {
		t.Error("the certificate could sign others")
	}
	client.MinVersion, client.MaxVersion = tls.VersionTLS12, tls.VersionTLS12
	if handshake(server, client, "box.lan") == nil {
		t.Error("TLS 1.2 was accepted")
	}
}

func TestSelfSignedRefusesNonHosts(t *testing.T) {
	for _, host := range []string{"", "0.0.0.0", "::", "box:7000", "https://box", "a b", "a..b"} {
		if _, _, err := SelfSigned([]string{host}, time.Hour); err == nil {
			t.Errorf("%q was accepted", host)
		}
	}
}

func TestClientCertificates(t *testing.T) {
	pair, ana, bob := newPair(t, "box"), newPair(t, "ana"), newPair(t, "bob")
	pair.CA = filepath.Join(t.TempDir(), "clients.pem")
	copyFile(t, ana.Cert, pair.CA)
	server := must(Server(pair, quiet))
	asAna, asBob := must(Client(pair.Cert, ana.Cert, ana.Key)), must(Client(pair.Cert, bob.Cert, bob.Key))
	asAna.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	if err := handshake(server, asAna, "box"); err != nil {
		t.Error(err)
	}
	if handshake(server, asBob, "box") == nil || handshake(server, must(Client(pair.Cert, "", "")), "box") == nil {
		t.Error("a stranger got in")
	}
	copyFile(t, bob.Cert, pair.CA)
	time.Sleep(checkEvery)
	if handshake(server, asAna, "box") == nil || handshake(server, asBob, "box") != nil {
		t.Error("the new list of clients is not in force")
	}
}

func TestReloadKeepsTheLastGoodPair(t *testing.T) {
	pair, next := newPair(t, "box"), newPair(t, "box")
	var log bytes.Buffer
	server := must(Server(pair, slog.New(slog.NewTextHandler(&log, nil))))
	trustsOld, trustsNew := must(Client(pair.Cert, "", "")), must(Client(next.Cert, "", ""))

	copyFile(t, next.Cert, pair.Cert) // the key is still the old one
	for range 2 {
		time.Sleep(checkEvery)
		if err := handshake(server, trustsOld, "box"); err != nil {
			t.Errorf("with half a pair replaced: %v", err)
		}
	}
	copyFile(t, next.Key, pair.Key)
	time.Sleep(checkEvery)
	if err := handshake(server, trustsNew, "box"); err != nil {
		t.Errorf("with the new pair: %v", err)
	}
	if strings.Count(log.String(), "do not load") != 1 || strings.Count(log.String(), "reloaded") != 1 {
		t.Errorf("log:\n%s", &log)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	pair := newPair(t, "box")
	server, text := must(Server(pair, quiet)), string(must(os.ReadFile(pair.Cert)))
	for name, saved := range map[string]string{
		"BOM and CRLF": "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"),
		"UTF-16":       must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)),
		"indented":     "Here it is:\n  " + strings.ReplaceAll(text, "\n", " \n  "),
	} {
		if err := os.WriteFile(pair.Cert+".copy", []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := handshake(server, must(Client(pair.Cert+".copy", "", "")), "box"); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestErrorsNameTheFile(t *testing.T) {
	a, b := newPair(t, "a"), newPair(t, "b")
	for want, f := range map[string]Files{
		"name both files":            {Cert: a.Cert},
		"needs a certificate":        {CA: a.Cert},
		a.Key + ".gone":              {Cert: a.Cert, Key: a.Key + ".gone"},
		b.Key + " are not a PEM":     {Cert: a.Cert, Key: b.Key},
		b.Key + ": no PEM certifica": {Cert: a.Cert, Key: a.Key, CA: b.Key},
	} {
		if _, err := Server(f, quiet); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q in it", err, want)
		}
	}
}
