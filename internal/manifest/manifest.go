// Package manifest reads a plugin's folder: what its manifest.json declares,
// and the migrations beside it.
package manifest

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/suggest"
)

// File is the name of the manifest in a plugin's folder.
const File = "manifest.json"

// APIVersion is the version of the plugin protocol that we speak.
const APIVersion = "1.0.0"

// A Manifest is what a plugin declares about itself.
type Manifest struct {
	Name         string           `json:"name"` // its namespace
	Version      string           `json:"version"`
	APIVersion   string           `json:"api_version"`
	Description  string           `json:"description"`
	Backend      Backend          `json:"backend"`
	Permissions  Permissions      `json:"permissions"`
	Settings     []Setting        `json:"settings"`
	PublicSchema map[string]Table `json:"public_schema"`
	ServeReady   bool             `json:"serve_ready_handshake"`
	Methods      []Method         `json:"methods"` // nil: any action is forwarded

	Warnings []string `json:"-"`
}

// Backend says how to start the plugin. Exactly one field is set.
type Backend struct {
	Entry   string   `json:"entry"` // a file for the runner
	Command []string `json:"command"`
}

// A Table is the part of a table that other plugins may read.
type Table struct {
	Columns []string `json:"columns"`
}

// A Method is an action that the plugin offers to callers.
type Method struct {
	Name        string          `json:"name"`
	Title       string          `json:"title"`
	Description string          `json:"description"`
	Kind        string          `json:"kind"`
	Params      json.RawMessage `json:"params"`
	Result      json.RawMessage `json:"result"`
	Tool        bool            `json:"tool"`
	ReadOnly    bool            `json:"read_only"`
	Destructive bool            `json:"destructive"`
	Idempotent  bool            `json:"idempotent"`
}

const (
	usedFields    = "name version api_version description backend permissions settings public_schema serve_ready_handshake methods"
	backendFields = "entry command"
	methodFields  = "name title description kind params result tool read_only destructive idempotent"

	// These concern the front end, the catalogue or the containers of the
	// runtime that the protocol comes from.
	ignoredFields = "$schema author license type extends icon frontend sidebar dependencies resources " +
		"proxy_mounts client_capabilities runtime_capabilities managed_services"
)

// Load reads and checks the manifest in dir.
func Load(dir string) (*Manifest, error) {
	path := filepath.Join(dir, File)
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	m, err := parse(text)
	if err == nil && m.Backend.Entry != "" {
		if _, statErr := os.Stat(filepath.Join(dir, m.Backend.Entry)); statErr != nil {
			err = fmt.Errorf("backend.entry: %w", statErr)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return m, nil
}

func parse(text []byte) (*Manifest, error) {
	m := new(Manifest)
	if err := decode(text, m); err != nil {
		return nil, err
	}
	if err := m.checkFields(text); err != nil {
		return nil, err
	}
	for _, check := range []func() error{
		m.checkIdentity, m.Backend.check, m.Permissions.check, m.checkSettings, m.checkTables, m.checkMethods,
	} {
		if err := check(); err != nil {
			return nil, err
		}
	}
	return m, nil
}

// checkFields refuses a field that looks like a misspelling of one that matters.
// Any other is only remarked on: it may be meant for another runtime.
func (m *Manifest) checkFields(text []byte) error {
	check := func(where string, object []byte, used, ignored string) error {
		for key := range jsonscan.Members(object) {
			name := string(key)
			if slices.Contains(strings.Fields(used+" "+ignored), name) {
				continue
			}
			if meant := suggest.Nearest(name, strings.Fields(used)); meant != "" && jsonscan.Member(object, meant) == nil {
				return fmt.Errorf("unknown field %q; did you mean %q?", where+name, meant)
			}
			m.Warnings = append(m.Warnings, fmt.Sprintf("%s: ignoring the unknown field %q", File, where+name))
		}
		return nil
	}
	errs := []error{
		check("", text, usedFields, ignoredFields),
		check("backend.", jsonscan.Member(text, "backend"), backendFields, ""),
	}
	for method := range jsonscan.Elements(jsonscan.Member(text, "methods")) {
		errs = append(errs, check("methods[].", method, methodFields, ""))
	}
	return errors.Join(errs...)
}

func (m *Manifest) checkIdentity() error {
	if ok, _ := regexp.MatchString(`^[a-z][a-z0-9_-]{0,63}$`, m.Name); !ok {
		return fmt.Errorf(`name is %q: give up to 64 lower-case letters, digits, "-" and "_", starting with a letter`, m.Name)
	}
	if major, _, _ := strings.Cut(strings.TrimLeft(m.APIVersion, "^~>= "), "."); major != "" && major != "1" {
		return fmt.Errorf("api_version is %q, and this host speaks %s", m.APIVersion, APIVersion)
	}
	return nil
}

func (b Backend) check() error {
	switch {
	case b.Entry != "" && b.Command != nil:
		return errors.New("backend has both entry and command: keep one")
	case b.Entry != "" && !filepath.IsLocal(b.Entry):
		return fmt.Errorf("backend.entry is %q: give a path inside the plugin's folder", b.Entry)
	case b.Entry == "" && (len(b.Command) == 0 || b.Command[0] == ""):
		return errors.New(`there is nothing to run: set backend.command, as in ["python3", "main.py"], or backend.entry`)
	}
	return nil
}

func (m *Manifest) checkTables() error {
	for _, name := range slices.Sorted(maps.Keys(m.PublicSchema)) {
		if len(m.PublicSchema[name].Columns) == 0 {
			return fmt.Errorf("public_schema: the table %q lists no columns", name)
		}
	}
	return nil
}

func (m *Manifest) checkMethods() error {
	for i, method := range m.Methods {
		switch {
		case method.Name == "":
			return fmt.Errorf("methods[%d] has no name", i)
		case method.Kind != "" && method.Kind != "call":
			return fmt.Errorf(`the method %q has the kind %q: the plugin protocol has no streams, only "call"`, method.Name, method.Kind)
		}
	}
	return nil
}
