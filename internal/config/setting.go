package config

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A setting is a field that holds a value or a list, as opposed to a section.
type setting struct {
	key   string // dotted
	form  string // of the value or of each item; "" for a list of entries with keys of their own
	field reflect.Value
}

// settings lists the settings of a struct, in order, through all its sections.
func settings(section reflect.Value, prefix string) []setting {
	var all []setting
	for f, field := range section.Fields() {
		switch key := f.Tag.Get("key"); {
		case key == "":
		case field.Kind() == reflect.Struct:
			all = append(all, settings(field, prefix+key+".")...)
		default:
			all = append(all, setting{prefix + key, f.Tag.Get("as"), field})
		}
	}
	return all
}

// collect finds the settings in a mapping and returns their values by key.
// A key with nothing after it counts as absent.
func collect(root value, all []setting, prefix string) (found map[string]any, problems []error) {
	found = map[string]any{}
	var walk func(v value, prefix string)
	walk = func(v value, prefix string) {
		if isNull(v.node) {
			return
		}
		if v.node.Kind != yaml.MappingNode {
			problems = append(problems, notSection(v, all, prefix))
			return
		}
		for name, node := range members(v.node) {
			key := prefix + name.Value
			i := slices.IndexFunc(all, func(s setting) bool { return s.key == key })
			switch _, twice := found[key]; {
			case slices.ContainsFunc(all, func(s setting) bool { return strings.HasPrefix(s.key, key+".") }):
				walk(v.at(node), key+".")
			case i < 0:
				problems = append(problems, unknownKey(v.at(name), all, prefix))
			case twice:
				problems = append(problems, v.at(name).errorf(key, "already set on line %d; keep one of them", found[key].(value).node.Line))
			case isNull(node) && node.Value == "~" && all[i].form == "path":
				problems = append(problems, v.at(node).errorf(key, `a lone ~ is YAML for "nothing"; write ~/ for the home folder, or remove it`))
			case !isNull(node):
				found[key] = v.at(node)
			}
		}
	}
	walk(root, prefix)
	return found, problems
}

// children returns the keys and sections directly under prefix.
func children(all []setting, prefix string) []string {
	var names []string
	for _, s := range all {
		if rest, ok := strings.CutPrefix(s.key, prefix); ok {
			name, _, _ := strings.Cut(rest, ".")
			names = append(names, name)
		}
	}
	return slices.Compact(names)
}

func notSection(v value, all []setting, prefix string) error {
	where := ""
	if prefix != "" {
		where = strings.TrimSuffix(prefix, ".") + ": "
	}
	return fmt.Errorf(`%s: %sexpected "key: value" lines, with a space after the colon; the keys here are %s`,
		v.source(), where, strings.Join(children(all, prefix), ", "))
}

func unknownKey(name value, all []setting, prefix string) error {
	word, siblings := strings.ToLower(name.node.Value), children(all, prefix)
	var elsewhere []string // the usual sign of wrong indentation
	for _, s := range all {
		if strings.HasSuffix(s.key, "."+word) {
			elsewhere = append(elsewhere, s.key)
		}
	}
	hint := strings.Replace(didYouMean(word, siblings), "mean ", "mean "+prefix, 1)
	switch {
	case len(elsewhere) > 0:
		hint = "; did you mean " + strings.Join(elsewhere, " or ") + "?"
	case hint == "":
		hint = "; the keys here are " + strings.Join(siblings, ", ")
	}
	return fmt.Errorf("%s: unknown key %q%s", name.source(), prefix+name.node.Value, hint)
}

// decode stores v in the setting's field. A lone item stands for a list of one.
func (s setting) decode(v value) error {
	if s.field.Kind() != reflect.Slice {
		return s.decodeOne(v, s.field)
	}
	items, err := s.items(v)
	if err != nil {
		return err
	}
	list := reflect.MakeSlice(s.field.Type(), len(items), len(items))
	var problems []error
	for i, item := range items {
		if s.form == "" {
			err = decodeEntry(v.at(item), list.Index(i), fmt.Sprintf("%s[%d]", s.key, i))
		} else {
			err = s.decodeOne(v.at(item), list.Index(i))
		}
		problems = append(problems, err)
	}
	s.field.Set(list)
	if s.form == "command" && len(items) > 0 {
		problems = append(problems, resolveCommand(list.Interface().([]string), v.dir))
	}
	return errors.Join(problems...)
}

func (s setting) items(v value) ([]*yaml.Node, error) {
	switch {
	case v.node.Kind == yaml.SequenceNode:
		return elements(v.node), nil
	case v.node.Kind == yaml.MappingNode && s.form == "env": // as MCP hosts write it
		var items []*yaml.Node
		for name, text := range members(v.node) {
			if text.Kind != yaml.ScalarNode {
				return nil, v.at(text).errorf(s.key, "expected text for %s", name.Value)
			}
			items = append(items, &yaml.Node{Kind: yaml.ScalarNode, Value: name.Value + "=" + text.Value, Line: name.Line})
		}
		return items, nil
	case v.node.Kind == yaml.ScalarNode && s.form == "command":
		if strings.ContainsAny(v.node.Value, `"'\$|&;<>`) {
			return nil, v.errorf(s.key, `no shell runs this command, so write it as a list: [program, "first argument", second]`)
		}
		return sequence(strings.Fields(v.node.Value)).Content, nil
	}
	return []*yaml.Node{v.node}, nil
}

func (s setting) decodeOne(v value, dst reflect.Value) error {
	switch v.node.Kind {
	case yaml.SequenceNode:
		return v.errorf(s.key, "expected one value, not a list")
	case yaml.MappingNode:
		return v.errorf(s.key, `expected a value, not keys; if it holds ": " or starts with "{", put it in quotes`)
	}
	if tag := v.node.Tag; strings.HasPrefix(tag, "!") && !strings.HasPrefix(tag, "!!") {
		return v.errorf(s.key, `put a value that starts with "!" in quotes`)
	}
	f, text := forms[s.form], v.node.Value
	if !f.verbatim {
		text = strings.TrimSpace(text)
	}
	parsed, err := f.parse(text, v.dir)
	if err != nil {
		return v.errorf(s.key, "%w", err)
	}
	dst.Set(reflect.ValueOf(parsed))
	return nil
}

// decodeEntry reads one item of a list such as mcp.upstreams.
func decodeEntry(v value, entry reflect.Value, key string) error {
	all := settings(entry, key+".")
	found, problems := collect(v, all, key+".")
	for _, s := range all {
		if v, ok := found[s.key]; ok {
			problems = append(problems, s.decode(v.(value)))
		}
	}
	if err := errors.Join(problems...); err != nil {
		return err
	}
	if err := entry.Interface().(interface{ check() error }).check(); err != nil {
		return v.errorf(key, "%w", err)
	}
	return nil
}
