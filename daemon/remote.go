package daemon

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/sourcegraph/jsonrpc2"
	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/bom"
	"github.com/rpcd/rpcd/internal/certs"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/sock"
)

// promptly bounds the wait for what a daemon that is alive answers at once.
const promptly = 15 * time.Second

// A remote is the daemon that a client command talks to.
type remote struct {
	app   *app
	flags struct{ addr, tokenFile, ca, cert, key string }

	onDisconnect func(cause error) // optional

	// Set by resolve.
	addr  sock.Addr
	token string
	tls   *tls.Config // nil unless a flag asks for TLS
}

// addClientFlags gives cmd and its subcommands the flags that say where the
// daemon is and how to log in.
func (a *app) addClientFlags(cmd *cobra.Command) *remote {
	r, flags := &remote{app: a}, cmd.PersistentFlags()
	flags.StringVar(&r.flags.addr, "addr", "", "`address`: socket path, host:port or tls://host:port [RPCD_ADDR]")
	flags.StringVar(&r.flags.tokenFile, "token-file", "", "log in with the token in this `file` [or in RPCD_TOKEN]")
	flags.StringVar(&r.flags.ca, "ca", "", "use TLS, trusting this certificate `file` [RPCD_CA]")
	flags.StringVar(&r.flags.cert, "cert", "", "present this client certificate `file` [RPCD_CERT]")
	flags.StringVar(&r.flags.key, "key", "", "that certificate's key `file` [RPCD_KEY]")
	return r
}

// resolve fills in addr, token and tls from the flags, else the environment,
// else the configuration.
func (r *remote) resolve() (err error) {
	address := cmp.Or(r.flags.addr, os.Getenv("RPCD_ADDR"))
	if address == "" {
		cfg, err := config.Load(r.app.configFile)
		if err != nil {
			return err
		}
		if address = cfg.Listen.Socket; address == "" {
			return cfg.Errorf("listen.socket", "is off; say where the daemon is with --addr")
		}
	}
	if r.addr, err = sock.Parse(address); err != nil {
		return err
	}
	tokenFile, ca := r.flags.tokenFile, cmp.Or(r.flags.ca, os.Getenv("RPCD_CA"))
	cert, key := cmp.Or(r.flags.cert, os.Getenv("RPCD_CERT")), cmp.Or(r.flags.key, os.Getenv("RPCD_KEY"))
	paths := []*string{&tokenFile, &ca, &cert, &key}
	if strings.HasPrefix(r.addr.Address, "~") { // a relative one stays short, as a socket's path must
		paths = append(paths, &r.addr.Address)
	}
	for _, path := range paths {
		if *path, err = config.Expand(*path); err != nil {
			return err
		}
	}
	if r.token = strings.TrimSpace(os.Getenv("RPCD_TOKEN")); tokenFile != "" {
		if r.token, err = readToken(tokenFile); err != nil {
			return fmt.Errorf("--token-file: %w", err)
		}
	}
	r.tls, err = certs.Client(ca, cert, key)
	r.addr.TLS = r.addr.TLS || r.tls != nil && r.addr.Network == "tcp"
	return err
}

// readToken never quotes the path in an error: it may be the token itself.
func readToken(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("cannot open it: %w", errors.Unwrap(err))
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(bom.NewReader(f), 16<<10))
	token := strings.TrimSpace(string(data))
	if err == nil && token == "" {
		err = errors.New("the file is empty")
	}
	return token, err
}

// open returns a client, which connects when first used.
func (r *remote) open() (*client.Client, error) {
	if err := r.resolve(); err != nil {
		return nil, err
	}
	return client.New(r.addr.String(), &client.Options{
		Token:        r.token,
		TLS:          r.tls,
		MaxMessage:   1 << 30, // the daemon's limit is the one that counts
		OnDisconnect: r.onDisconnect,
	}), nil
}

// call makes one call on a connection of its own, and decodes the ACK's data
// into result unless that is nil. Its error is ready for RunE to return.
func (r *remote) call(ctx context.Context, method string, params, result any) error {
	c, err := r.open()
	if err != nil {
		return err
	}
	defer c.Close()
	data, err := client.Call[json.RawMessage](ctx, c, method, params)
	if err == nil && result != nil {
		err = codec.Unmarshal(data, result)
	}
	return r.explain(err)
}

// explain gives an error of dialling or calling its exit status and, where
// there is one, its remedy.
func (r *remote) explain(err error) error {
	if _, failed := errors.AsType[*ack.Error](err); failed || err == nil {
		return err
	}
	// The server's words are cleaned here, so that only ours can start a line.
	text := console.Clean(err.Error())
	if refusal, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		text = console.Clean(fmt.Sprintf("%s (%d %s)", refusal.Message, refusal.Code, cmp.Or(rpcerr.ReasonOf(err), rpcerr.Unknown)))
	}
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err)
	switch {
	case rpcerr.ReasonOf(err) == rpcerr.Unauthenticated && r.token == "":
		text += "\ngive a token with --token-file or RPCD_TOKEN"
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		text = fmt.Sprintf("no daemon is running at %s\nstart one with: %s", r.addr.Address, r.startCommand())
	case errors.Is(err, fs.ErrPermission) && r.addr.Network == "unix":
		text = fmt.Sprintf("this user may not open %s\nrun as the daemon's user, or join a group that its listen.socket_mode lets in", r.addr.Address)
	case errors.Is(err, context.DeadlineExceeded):
		text = "no answer in time from " + r.addr.Address
	case untrusted:
		text += "\ntrust the daemon's certificate with --ca"
	case errors.Is(err, client.ErrDisconnected) && r.addr.Network == "tcp" && !r.addr.TLS:
		text += "\nif the daemon uses TLS, add --ca or start the address with tls://; if it sets listen.allow_from, that must list this machine"
	}
	return connectionError(errors.New(text))
}

func (r *remote) startCommand() string {
	command := r.app.invocation() + " serve"
	switch {
	case r.addr.Network == "tcp":
		return command + " --tcp " + shellWord(r.addr.Address)
	case r.flags.addr != "" || os.Getenv("RPCD_ADDR") != "":
		return command + " --socket " + shellWord(r.addr.Address)
	case r.app.configFile != "":
		return command + " --config " + shellWord(r.app.configFile)
	}
	return command
}
