package daemon

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/internal/secret"
)

// Main runs the rpcd command line on the process's arguments, and exits.
//
// Whenever a command assembles a server (serve, mcp --root, config check), the
// setup functions run in order before it takes a call. An error from one stops
// the start. The client commands do not run them.
func Main(setup ...func(*Daemon) error) {
	os.Exit(newApp(os.Stdin, os.Stdout, os.Stderr, setup...).execute(context.Background(), os.Args[1:]))
}

// An app is one run of the command line.
type app struct {
	name  string // of the program, for help and hints
	setup []func(*Daemon) error

	stdin          io.Reader
	stdout, stderr *console.Console

	configFile string // --config
}

func newApp(stdin io.Reader, stdout, stderr io.Writer, setup ...func(*Daemon) error) *app {
	return &app{
		name:   strings.TrimSuffix(filepath.Base(os.Args[0]), ".exe"),
		setup:  setup,
		stdin:  stdin,
		stdout: console.New(stdout),
		stderr: console.New(stderr),
	}
}

// execute runs a command and returns its exit status.
func (a *app) execute(ctx context.Context, args []string) int {
	root := a.rootCommand()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil for os.Args
	err := root.ExecuteContext(ctx)
	if err != nil && err.Error() != "" {
		for line := range strings.Lines(secret.Redact(err.Error())) {
			fmt.Fprintln(a.stderr, a.stderr.Paint(console.Red, a.name+":"), console.Clean(strings.TrimSuffix(line, "\n")))
		}
	}
	return exitStatus(err)
}

// note tells the user something that is not the command's output.
func (a *app) note(text string) {
	fmt.Fprintln(a.stderr, a.stderr.Paint(console.Dim, a.name+": "+console.Clean(text)))
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   a.name,
		Short: "Serve and call typed JSON-RPC methods, which are MCP tools too",
		Long: `Serve and call typed JSON-RPC methods, which are MCP tools too.

Exit status: 0 success, 1 the method failed, 2 usage or configuration,
3 connection or protocol error.`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetVersionTemplate("{{.Name}} {{.Version}}\n")
	root.SetFlagErrorFunc(flagError)
	root.PersistentFlags().StringVar(&a.configFile, "config", "", "configuration `file` (default $XDG_CONFIG_HOME/rpcd/config.yaml)")
	root.AddCommand(
		a.serveCommand(), a.mcpCommand(), a.configCommand(), a.tokenCommand(), a.certCommand(),
		a.callCommand(), a.methodsCommand(), a.watchCommand(), a.statusCommand(), a.pluginCommand(),
		a.versionCommand(),
	)
	root.InitDefaultCompletionCmd()
	explainMisuse(root)
	completeFilesSparingly(root)
	return root
}
