package daemon

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/callargs"
	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/suggest"
	"github.com/rpcd/rpcd/server"
)

func (a *app) methodsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "methods [NAME]",
		Short: "List the methods that you may call, or describe one",
		Long: `List the methods that you may call: all, or those of the namespace NAME.
If NAME is a method, describe its params and result.`,
		Args: cobra.MaximumNArgs(1),
	}
	r := a.addClientFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.showMethods(cmd.Context(), r, strings.Join(args, ""))
	}
	cmd.ValidArgsFunction = r.completeMethod
	return cmd
}

func (a *app) showMethods(ctx context.Context, r *remote, name string) error {
	c, err := r.open()
	if err != nil {
		return err
	}
	defer c.Close()
	all, err := listMethods(ctx, c, "")
	if err != nil {
		return r.explain(err)
	}
	if i := slices.IndexFunc(all, func(m server.Method) bool { return m.Name == name }); i >= 0 {
		return a.printMethod(all[i])
	}

	prefix := strings.TrimRight(name, "/*") + "/"
	var found []server.Method
	var names []string
	for _, m := range all {
		if prefix == "/" || strings.HasPrefix(m.Name, prefix) {
			found = append(found, m)
		}
		namespace, _, _ := strings.Cut(m.Name, "/")
		names = append(names, namespace, m.Name)
	}
	if found == nil && name != "" {
		hint := ""
		if near := suggest.Nearest(name, names); near != "" {
			hint = "; did you mean " + console.Clean(near) + "?"
		}
		return ack.Errorf("NOT_FOUND", "you may call no method or namespace named %q%s", name, hint)
	}
	if !a.stdout.Terminal {
		return a.stdout.JSON(found)
	}
	rows := make([][]string, len(found))
	for i, m := range found {
		rows[i] = []string{m.Name, string(m.Kind), summary(m.Description)}
	}
	return a.stdout.Table([]string{"METHOD", "KIND", "DESCRIPTION"}, rows)
}

func (a *app) printMethod(m server.Method) error {
	out := a.stdout
	if !out.Terminal {
		return out.JSON(m)
	}
	traits := []string{console.Clean(string(m.Kind))}
	for _, trait := range []struct {
		has  bool
		name string
	}{{m.ReadOnly, "read-only"}, {m.Destructive, "destructive"}, {m.Idempotent, "idempotent"}, {m.Tool, "MCP tool"}} {
		if trait.has {
			traits = append(traits, trait.name)
		}
	}
	fmt.Fprintf(out, "%s (%s)\n", out.Paint(console.Bold, console.Clean(m.Name)), strings.Join(traits, ", "))
	for line := range strings.Lines(m.Description) {
		fmt.Fprintln(out, out.Wrap(console.Clean(strings.TrimRight(line, "\r\n")), 0))
	}
	for _, part := range []struct {
		title  string
		schema []byte
	}{{"Params", m.Params}, {"Items read", m.Input}, {"Items sent", m.Output}, {"Result", m.Result}} {
		if err := a.printSchema(part.title, part.schema); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) printSchema(title string, schema []byte) error {
	if schema == nil {
		return nil
	}
	shape := callargs.ShapeOf(schema)
	fields, kind := append(shape.Fields(), shape.Items().Fields()...), shape.String()
	if fields == nil && string(jsonscan.Member(schema, "additionalProperties")) == "false" {
		kind = "none"
	}
	fmt.Fprintf(a.stdout, "\n%s %s\n", a.stdout.Paint(console.Bold, title+":"), console.Clean(kind))
	var rows [][]string
	for _, f := range fields {
		need := "optional"
		if f.Required {
			need = "required"
		} else if f.Default != nil {
			need = "default " + string(f.Default)
		}
		rows = append(rows, []string{"  " + f.Name, f.String(), need, strings.Join(strings.Fields(f.Description), " ")})
	}
	return a.stdout.Table(nil, rows)
}

// summary returns the first sentence of a description.
func summary(description string) string {
	line, _, _ := strings.Cut(strings.TrimSpace(description), "\n")
	sentence, _, _ := strings.Cut(line, ". ")
	return strings.TrimRight(sentence, ".\r")
}
