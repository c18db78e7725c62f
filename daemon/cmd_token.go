package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/suggest"
)

func (a *app) tokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "token",
		Short: "Create, list and revoke tokens",
		Long: `Create, list and revoke the tokens that network callers log in with.

These commands work on the file auth.tokens_file, whether or not the daemon is
running. A running daemon follows that file.`,
	}
	cmd.AddCommand(a.tokenCreateCommand(), a.tokenListCommand(), a.tokenRevokeCommand())
	return cmd
}

func (a *app) tokenStore(cmd *cobra.Command) (*auth.Store, error) {
	cfg, err := a.loadConfig(cmd)
	if err != nil {
		return nil, err
	}
	return auth.NewStore(cfg.Auth.TokensFile), nil
}

func (a *app) tokenCreateCommand() *cobra.Command {
	var scopes []string
	var ttl lifetime
	cmd := &cobra.Command{
		Use:   "create NAME --scope SCOPE... [--ttl DURATION]",
		Short: "Create a token and print it, this once",
		Long: `Create a token and print it. Only its hash is kept, so it cannot be shown again.

A scope is a method pattern, optionally with a pattern for its argument:

  workspace/read             that method
  workspace/*                every method under workspace/
  events/subscribe:build.*   that method, for topics under build.
  *                          everything

Quote a scope that has a *, or the shell will replace it with file names.`,
		Example:               "  " + a.name + ` token create ana --scope 'workspace/*' --scope 'events/subscribe:build.*' --ttl 30d`,
		Args:                  cobra.MinimumNArgs(1),
		DisableFlagsInUseLine: true,
		ValidArgsFunction:     cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(scopes) == 0 {
				return errors.New("say what the token may call, such as --scope 'workspace/*', or --scope '*' for everything")
			}
			scopes, err := gatherScopes(scopes, args[1:])
			if err != nil {
				return err
			}
			store, err := a.tokenStore(cmd)
			if err != nil {
				return err
			}
			token, err := store.Create(args[0], scopes, time.Duration(ttl))
			if err != nil {
				return err
			}
			if _, err := fmt.Fprintln(a.stdout, token); err != nil {
				return errors.Join(err, store.Revoke(args[0])) // nobody has it, so free the name
			}
			if a.stdout.Terminal {
				fmt.Fprintln(a.stderr, "Copy it now: it cannot be shown again. Clients take it from RPCD_TOKEN or --token-file.")
			}
			return nil
		},
	}
	cmd.Flags().StringArrayVar(&scopes, "scope", nil, "a `pattern` of methods that the token may call; repeat for more")
	cmd.Flags().Var(&ttl, "ttl", "expire after this long, such as 12h or 30d (default never)")
	return cmd
}

// gatherScopes accepts "--scope a --scope b", "--scope a,b" and "--scope a b".
// The last is also what a shell makes of an unquoted *, so words that name
// files are refused.
func gatherScopes(flags, words []string) ([]string, error) {
	var scopes []string
	for _, word := range append(flags, words...) {
		if _, err := os.Lstat(word); err == nil && len(words) > 0 {
			return nil, fmt.Errorf("the scope %q is the name of a file, so the shell may have expanded a *; put it in quotes, or give each scope its own --scope", word)
		}
		for scope := range strings.SplitSeq(word, ",") {
			if scope = strings.TrimSpace(scope); !slices.Contains(scopes, scope) {
				scopes = append(scopes, scope)
			}
		}
	}
	return scopes, nil
}

func (a *app) tokenListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the tokens' names, scopes and expiry",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			store, err := a.tokenStore(cmd)
			if err != nil {
				return err
			}
			tokens, err := store.List()
			switch {
			case err != nil:
				return err
			case !a.stdout.Terminal:
				return a.stdout.JSON(tokens)
			case len(tokens) == 0:
				_, err := fmt.Fprintf(a.stdout, "No tokens. Create one: %s token create NAME --scope 'workspace/*'\n", a.name)
				return err
			}
			return a.stdout.Table([]string{"NAME", "SCOPES", "CREATED", "EXPIRES"}, tokenRows(tokens))
		},
	}
}

func tokenRows(tokens []auth.TokenInfo) [][]string {
	const layout = "2006-01-02 15:04"
	rows := make([][]string, len(tokens))
	for i, t := range tokens {
		expires := t.Expires.Local().Format(layout)
		if t.Expires.IsZero() {
			expires = "never"
		} else if t.Expired() {
			expires = "expired " + expires
		}
		rows[i] = []string{t.Name, strings.Join(t.Scopes, " "), t.Created.Local().Format(layout), expires}
	}
	return rows
}

func (a *app) tokenRevokeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "revoke NAME",
		Short: "Revoke a token, and close its connections within two seconds",
		Args:  cobra.ExactArgs(1),
		ValidArgsFunction: func(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
			return a.tokenNames(cmd), cobra.ShellCompDirectiveNoFileComp
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			store, err := a.tokenStore(cmd)
			if err != nil {
				return err
			}
			err = store.Revoke(args[0])
			if errors.Is(err, auth.ErrUnknownName) {
				if near := suggest.Nearest(args[0], a.tokenNames(cmd)); near != "" {
					return fmt.Errorf("%w; did you mean %s?", err, near)
				}
				return fmt.Errorf("%w; see %s token list", err, a.name)
			}
			if err == nil {
				fmt.Fprintf(a.stderr, "Revoked %s.\n", args[0])
			}
			return err
		},
	}
}

// tokenNames is for hints, and so has no error to give.
func (a *app) tokenNames(cmd *cobra.Command) (names []string) {
	if store, err := a.tokenStore(cmd); err == nil {
		tokens, _ := store.List()
		for _, t := range tokens {
			names = append(names, t.Name)
		}
	}
	return names
}

// A lifetime is a positive duration as a flag, which also knows days.
type lifetime time.Duration

const day = 24 * time.Hour

func (*lifetime) Type() string { return "duration" }

func (l *lifetime) String() string {
	switch d := time.Duration(*l); {
	case d == 0:
		return ""
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	default:
		return d.String()
	}
}

func (l *lifetime) Set(text string) error {
	const longest = 100 * 365 * day
	text = strings.ReplaceAll(text, " ", "")
	d, err := time.ParseDuration(text)
	if number, ok := strings.CutSuffix(text, "d"); ok {
		d, err = time.ParseDuration(number + "h")
		d = max(0, min(d, longest/24+1)) * 24
	}
	if err != nil || d <= 0 || d > longest {
		return errors.New("expected a positive time of up to a hundred years, such as 90m, 12h or 30d")
	}
	*l = lifetime(d)
	return nil
}
