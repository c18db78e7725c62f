// Package certs builds TLS 1.3 configurations from PEM files, keeps a server's
// in step with those files, and makes self-signed certificates.
package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 4 << 20

// Client returns a configuration that trusts only the certificates in caFile,
// or the system's if caFile is empty, and presents the pair in certFile and
// keyFile if they are given. With no file at all it returns nil.
func Client(caFile, certFile, keyFile string) (*tls.Config, error) {
	files := Files{Cert: certFile, Key: keyFile, CA: caFile}
	if files == (Files{}) {
		return nil, nil
	}
	texts, err := files.read()
	if err != nil {
		return nil, err
	}
	conf := &tls.Config{MinVersion: tls.VersionTLS13}
	if conf.Certificates, conf.RootCAs, err = files.parse(texts); err != nil {
		return nil, err
	}
	return conf, nil
}

// Files names the PEM files of one side of a connection.
type Files struct {
	Cert, Key string // this side's chain, leaf first, and its private key
	CA        string // what the other side's certificate must be, or be signed by
}

// texts are the contents of Files, as UTF-8.
type texts struct{ cert, key, ca string }

func (f Files) read() (texts, error) {
	if (f.Cert == "") != (f.Key == "") {
		return texts{}, errors.New("a certificate and its key go together; name both files")
	}
	cert, certErr := readText("certificate", f.Cert)
	key, keyErr := readText("key", f.Key)
	ca, caErr := readText("trusted certificates", f.CA)
	return texts{cert, key, ca}, errors.Join(certErr, keyErr, caErr)
}

func readText(what, path string) (string, error) {
	if path == "" {
		return "", nil
	}
	f, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("cannot read the %s: %w", what, err)
	}
	defer f.Close()
	data, err := io.ReadAll(transform.NewReader(io.LimitReader(f, maxFileSize), unicode.BOMOverride(transform.Nop)))
	if err != nil {
		return "", fmt.Errorf("cannot read the %s: %w", what, err)
	}
	// Pasting through mail or YAML indents lines, which encoding/pem rejects.
	var text bytes.Buffer
	for line := range bytes.FieldsFuncSeq(data, func(r rune) bool { return r == '\n' || r == '\r' }) {
		text.Write(bytes.TrimSpace(line))
		text.WriteByte('\n')
	}
	return text.String(), nil
}

func (f Files) parse(t texts) (own []tls.Certificate, trusted *x509.CertPool, err error) {
	if f.Cert != "" {
		if strings.Contains(t.key, "BEGIN ENCRYPTED") || strings.Contains(t.key, ",ENCRYPTED") {
			return nil, nil, fmt.Errorf("key %s has a passphrase; write a copy without one with `openssl pkey`", f.Key)
		}
		pair, err := tls.X509KeyPair([]byte(t.cert), []byte(t.key))
		if err != nil {
			return nil, nil, fmt.Errorf("certificate %s and key %s are not a PEM pair: %w", f.Cert, f.Key, err)
		}
		own = []tls.Certificate{pair}
	}
	if f.CA != "" {
		if trusted, err = parsePool([]byte(t.ca)); err != nil {
			return nil, nil, fmt.Errorf("trusted certificates %s: %w", f.CA, err)
		}
	}
	return own, trusted, nil
}

// parsePool reports a bad certificate, where CertPool.AppendCertsFromPEM would
// pass over it.
func parsePool(text []byte) (*x509.CertPool, error) {
	pool, count := x509.NewCertPool(), 0
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		count++
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d: %w", count, err)
		}
		pool.AddCert(cert)
	}
	if count == 0 {
		return nil, errors.New(`no PEM certificate in it; expected a "-----BEGIN CERTIFICATE-----" line`)
	}
	return pool, nil
}
