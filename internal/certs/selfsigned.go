package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/idna"
)

// clockSlack backdates a certificate for clients whose clocks run behind.
const clockSlack = time.Hour

// dnsName is compiled on demand, to keep it out of every program's start.
var dnsName = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^(\*\.)?[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*$`)
})

// SelfSigned returns a PEM certificate for hosts, which are names or IP
// addresses, and its PEM key. It serves a server or a client.
//
// It is not an authority: trusting it lets its holder be these hosts and no
// others. The key is P-256, which every TLS 1.3 client accepts.
func SelfSigned(hosts []string, lifetime time.Duration) (certPEM, keyPEM []byte, err error) {
	if len(hosts) == 0 {
		return nil, nil, errors.New("a certificate needs a host name or an IP address")
	}
	if lifetime <= 0 {
		return nil, nil, fmt.Errorf("the lifetime must be positive, not %s", lifetime)
	}
	now := time.Now()
	template := &x509.Certificate{
		// OpenSSL finds a trusted certificate by its subject, so no two may share one.
		Subject:               pkix.Name{Organization: []string{"rpcd"}, CommonName: "rpcd " + rand.Text()},
		NotBefore:             now.Add(-clockSlack),
		NotAfter:              now.Add(lifetime),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		BasicConstraintsValid: true,
	}
	for _, host := range hosts {
		if err := addHost(template, host); err != nil {
			return nil, nil, err
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	if err != nil {
		return nil, nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), nil
}

func addHost(cert *x509.Certificate, host string) error {
	host = strings.TrimSpace(host)
	if ip, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		if ip.IsUnspecified() {
			return fmt.Errorf("%s is for listening; give the name or address that clients connect to", host)
		}
		cert.IPAddresses = append(cert.IPAddresses, ip.AsSlice())
		return nil
	}
	name, err := idna.ToASCII(strings.ToLower(strings.TrimSuffix(host, ".")))
	if err != nil || !dnsName().MatchString(name) {
		return fmt.Errorf("%q is not a host name or an IP address; give it without a scheme or a port", host)
	}
	if !slices.Contains(cert.DNSNames, name) {
		cert.DNSNames = append(cert.DNSNames, name)
	}
	return nil
}
