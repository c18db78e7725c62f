package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"

	"github.com/rpcd/rpcd/internal/suggest"
)

const envPrefix = "RPCD"

// A Flag is a setting given on the command line.
type Flag struct {
	Name   string // without dashes
	Key    string
	Values []string // one, unless the setting is a list
}

// A value is a setting as it was written. It stays text until the setting's
// form reads it, since YAML alone takes the mode 660 for a decimal number and
// the token 1e3 for a float.
type value struct {
	node *yaml.Node
	from string // the file, variable or flag
	dir  string // what relative paths start from; "" is the working directory
}

func (v value) at(n *yaml.Node) value { return value{n, v.from, v.dir} }

func (v value) source() string {
	if v.dir == "" {
		return v.from
	}
	return fmt.Sprintf("%s:%d", v.from, v.node.Line)
}

func (v value) errorf(key, format string, a ...any) error {
	return fmt.Errorf("%s: %s: %w", v.source(), key, fmt.Errorf(format, a...))
}

// Load reads file, or else the file that RPCD_CONFIG names, or else
// [DefaultFile] if it exists, and lays the environment and flags over it. The
// error lists every problem found, a line each.
func Load(file string, flags ...Flag) (*Config, error) {
	c := defaults()
	c.sources = map[string]string{}
	all := settings(reflect.ValueOf(c).Elem(), "")

	layers := viper.New()
	layers.SetEnvPrefix(envPrefix)
	layers.SetEnvKeyReplacer(strings.NewReplacer(".", "_"))
	layers.AutomaticEnv()
	for _, f := range flags {
		layers.Set(f.Key, f.value())
	}
	root, err := c.open(file)
	if err != nil {
		return nil, err
	}
	found, problems := collect(root, all, "")
	if err := layers.MergeConfigMap(found); err != nil {
		return nil, err
	}
	problems = append(problems, unknownVariables(all)...)

	for _, s := range all {
		v, set, err := lookup(layers, s)
		if set {
			c.sources[s.key] = v.source()
			err = s.decode(v)
		}
		problems = append(problems, err)
	}
	if err := errors.Join(problems...); err != nil {
		return nil, err
	}
	if c.Auth.TokensFile == "" && c.DataDir != "" {
		c.Auth.TokensFile = filepath.Join(c.DataDir, "tokens.json")
	}
	if err := c.check(); err != nil {
		return nil, err
	}
	return c, nil
}

// open parses the configuration file. The node is nil if there is none.
func (c *Config) open(file string) (value, error) {
	if file == "" {
		file = os.Getenv(envPrefix + "_CONFIG")
	}
	named := file != ""
	if !named {
		if file = DefaultFile(); file == "" {
			return value{}, nil
		}
	}
	path, err := resolve(file, "")
	if err != nil {
		return value{}, err
	}
	node, err := readFile(path)
	if !named && errors.Is(err, fs.ErrNotExist) {
		return value{}, nil
	}
	c.File = path
	return value{node, path, filepath.Dir(path)}, err
}

func lookup(layers *viper.Viper, s setting) (v value, set bool, err error) {
	switch found := layers.Get(s.key).(type) {
	case value:
		return found, true, nil
	case string:
		v, err := s.fromEnv(found)
		return v, err == nil, err
	}
	return value{}, false, nil
}

func (f Flag) value() value {
	node := sequence(f.Values)
	if len(f.Values) == 1 {
		node = node.Content[0]
	}
	return value{node: node, from: "--" + f.Name}
}

func variable(key string) string {
	return envPrefix + "_" + strings.ToUpper(strings.ReplaceAll(key, ".", "_"))
}

// fromEnv reads a variable. A list is written as in the file, [a, b], or just
// with commas.
func (s setting) fromEnv(text string) (value, error) {
	v := value{node: scalar(text), from: variable(s.key)}
	if s.field.Kind() != reflect.Slice {
		return v, nil
	}
	text = strings.TrimSpace(text)
	switch {
	case s.form == "" || strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]"):
		node, err := parseYAML([]byte(text))
		if err != nil || node == nil {
			return v, v.errorf(s.key, `expected a YAML or JSON list, such as ["a", "b"]`)
		}
		v.node = node
	case s.form != "command":
		v.node = sequence(splitCommas(text))
	}
	return v, nil
}

// splitCommas leaves the commas of a glob such as *.{pem,key} alone.
func splitCommas(text string) []string {
	depth := 0
	return strings.FieldsFunc(text, func(r rune) bool {
		switch r {
		case '{':
			depth++
		case '}':
			depth--
		}
		return r == ',' && depth <= 0
	})
}

// unknownVariables refuses a misspelt setting in the environment. Variables
// outside our sections are not ours to judge: Kubernetes, for one, sets
// RPCD_PORT for a service of that name.
func unknownVariables(all []setting) (problems []error) {
	var names []string
	known, sections := map[string]bool{}, map[string]bool{}
	for _, s := range all {
		name := variable(s.key)
		names, known[name], sections[section(name)] = append(names, name), true, true
	}
	for _, entry := range os.Environ() {
		name, text, _ := strings.Cut(entry, "=")
		if text == "" || known[name] || !strings.HasPrefix(name, envPrefix+"_") || !sections[section(name)] {
			continue
		}
		problems = append(problems, fmt.Errorf("%s: unknown setting%s", name, didYouMean(name, names)))
	}
	return problems
}

func section(variable string) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(variable, envPrefix+"_"), "_")
	return name
}

func didYouMean(word string, candidates []string) string {
	if near := suggest.Nearest(word, candidates); near != "" {
		return "; did you mean " + near + "?"
	}
	return ""
}

func scalar(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
}

func sequence(items []string) *yaml.Node {
	list := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
	for _, item := range items {
		list.Content = append(list.Content, scalar(item))
	}
	return list
}
