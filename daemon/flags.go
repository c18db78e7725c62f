package daemon

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rpcd/rpcd/internal/config"
)

// keyAnnotation marks a flag as standing for a setting.
const keyAnnotation = "rpcd.key"

// bindFlag makes a flag of cmd override a setting in loadConfig.
func bindFlag(cmd *cobra.Command, name, key string) {
	cmd.Flags().Lookup(name).Annotations = map[string][]string{keyAnnotation: {key}}
}

// addWorkspaceFlags adds --root and --read-only.
func addWorkspaceFlags(cmd *cobra.Command) {
	cmd.Flags().StringArray("root", nil, "serve this `folder` as a workspace; repeat for more")
	cmd.Flags().Bool("read-only", false, "leave out the workspace methods that change files")
	bindFlag(cmd, "root", "workspace.roots")
	bindFlag(cmd, "read-only", "workspace.read_only")
	_ = cmd.MarkFlagDirname("root") // fails only for a flag that does not exist
}

// addServeFlags adds the flags that say what a daemon serves, and where.
func addServeFlags(cmd *cobra.Command) {
	cmd.Flags().String("socket", "", "listen on this Unix socket `path`, or off")
	cmd.Flags().String("tcp", "", "listen on this TCP `address`; a bare port means 127.0.0.1")
	cmd.Flags().String("http", "", "serve HTTP on this `address`; a bare port means 127.0.0.1")
	cmd.Flags().Bool("auth", false, "demand a token on loopback too")
	bindFlag(cmd, "socket", "listen.socket")
	bindFlag(cmd, "tcp", "listen.tcp")
	bindFlag(cmd, "http", "listen.http")
	bindFlag(cmd, "auth", "auth.required")
	addWorkspaceFlags(cmd)
}

// loadConfig reads the configuration, with --config and cmd's bound flags.
func (a *app) loadConfig(cmd *cobra.Command) (*config.Config, error) {
	var flags []config.Flag
	cmd.Flags().Visit(func(f *pflag.Flag) {
		for _, key := range f.Annotations[keyAnnotation] {
			values := []string{f.Value.String()}
			if list, ok := f.Value.(pflag.SliceValue); ok {
				values = list.GetSlice()
			}
			flags = append(flags, config.Flag{Name: f.Name, Key: key, Values: values})
		}
	})
	return config.Load(a.configFile, flags...)
}
