package certs

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"sync"
	"time"
)

// checkEvery bounds how often handshakes make the server read its files.
const checkEvery = 500 * time.Millisecond

// Server returns a configuration that presents f.Cert and, if f.CA is set,
// demands a client certificate that it vouches for.
//
// Handshakes follow the files as they change. Files that do not load, as when
// only half of a pair has been replaced, are logged once, and the last good
// ones stay in use.
func Server(f Files, log *slog.Logger) (*tls.Config, error) {
	if f.Cert == "" && f.Key == "" {
		return nil, errors.New("a server needs a certificate and its key")
	}
	r := &reloader{files: f, log: log, checked: time.Now()}
	if _, err := r.load(); err != nil {
		return nil, err
	}
	conf := r.conf.Clone()
	conf.GetConfigForClient = r.configForClient
	return conf, nil
}

// A reloader compares contents rather than watching for events, so it also
// sees a swapped symbolic link or a copy that kept its time stamp.
type reloader struct {
	files Files
	log   *slog.Logger

	mu      sync.Mutex // guards the rest
	checked time.Time
	loaded  texts
	conf    *tls.Config
	failure string // the last error logged
}

func (r *reloader) configForClient(*tls.ClientHelloInfo) (*tls.Config, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.checked) < checkEvery {
		return r.conf, nil
	}
	r.checked = time.Now()
	changed, err := r.load()
	if err != nil {
		if err.Error() != r.failure {
			r.failure = err.Error()
			r.log.Error("the changed TLS files do not load; the previous ones stay in use", "error", err)
		}
		return r.conf, nil
	}
	r.failure = ""
	if changed {
		r.log.Info("reloaded the TLS files", "cert", r.files.Cert, "expires", r.conf.Certificates[0].Leaf.NotAfter)
	}
	return r.conf, nil
}

func (r *reloader) load() (changed bool, err error) {
	texts, err := r.files.read()
	if err != nil || r.conf != nil && texts == r.loaded {
		return false, err
	}
	// Without tickets, a client that has been taken out of the CA file cannot
	// come back on the strength of an earlier handshake.
	conf := &tls.Config{MinVersion: tls.VersionTLS13, SessionTicketsDisabled: r.files.CA != ""}
	if conf.Certificates, conf.ClientCAs, err = r.files.parse(texts); err != nil {
		return false, err
	}
	if conf.ClientCAs != nil {
		conf.ClientAuth = tls.RequireAndVerifyClientCert
	}
	if end := conf.Certificates[0].Leaf.NotAfter; time.Now().After(end) {
		r.log.Warn("the TLS certificate has expired, so clients will refuse it", "cert", r.files.Cert, "expired", end)
	}
	r.loaded, r.conf = texts, conf
	return true, nil
}
