package daemon

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rpcd/rpcd/internal/callargs"
	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/server"
)

// completionWait is as long as a person will wait after pressing Tab.
const completionWait = 2 * time.Second

// completeFilesSparingly stops a shell from offering file names, as it does by
// default, where the help asks for something else.
func completeFilesSparingly(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		completeFilesSparingly(sub)
	}
	if cmd.ValidArgsFunction == nil && !cmd.HasSubCommands() && !strings.Contains(cmd.Use, "FILE") {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if takes, _ := pflag.UnquoteUsage(f); f.Name != "addr" && !slices.Contains([]string{"", "file", "folder", "path"}, takes) {
			_ = cmd.RegisterFlagCompletionFunc(f.Name, cobra.NoFileCompletions) // fails only if it has one already
		}
	})
}

// quietMethods returns no methods if the daemon cannot be asked: a shell has
// nowhere to show an error.
func (r *remote) quietMethods(ctx context.Context) []server.Method {
	c, err := r.open()
	if err != nil {
		return nil
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, completionWait)
	defer cancel()
	methods, _ := listMethods(ctx, c, "")
	return methods
}

func (r *remote) completeMethod(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	offers := offers{typed: typed}
	if len(args) == 0 {
		for _, m := range r.quietMethods(cmd.Context()) {
			offers.add(m.Name, summary(m.Description))
		}
	}
	return offers.list, cobra.ShellCompDirectiveNoFileComp
}

// completeCall completes the method, then its keys, then a key's values.
func (r *remote) completeCall(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	if len(args) == 0 {
		return r.completeMethod(cmd, args, typed)
	}
	var fields []callargs.Field
	for _, m := range r.quietMethods(cmd.Context()) {
		if m.Name == args[0] {
			fields = callargs.ShapeOf(m.Params).Fields()
		}
	}
	offers := offers{typed: typed}
	if strings.Contains(typed, "=") {
		for _, f := range fields {
			for _, choice := range f.Choices() {
				offers.add(f.Name+"="+choice, "")
			}
		}
		return offers.list, cobra.ShellCompDirectiveNoFileComp
	}
	for _, f := range fields {
		if !slices.ContainsFunc(args[1:], func(arg string) bool { return strings.HasPrefix(arg, f.Name+"=") }) {
			offers.add(f.Name+"=", summary(f.Description))
		}
	}
	return offers.list, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
}

type offers struct {
	typed string
	list  []cobra.Completion
}

// add offers only words that mean nothing to a shell, since they come from the
// server and the completion scripts may expand them.
func (o *offers) add(word, description string) {
	if strings.HasPrefix(word, o.typed) && word == shellWord(word) && word == console.Clean(word) && !strings.Contains(word, `\`) {
		description = strings.NewReplacer("$", "", "`", "'").Replace(console.Clean(description))
		o.list = append(o.list, cobra.CompletionWithDesc(word, description))
	}
}
