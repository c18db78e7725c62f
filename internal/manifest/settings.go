package manifest

import (
	"fmt"
	"slices"
	"unicode/utf8"
)

const maxSettingLength = 65536

// A Setting is a value that the operator may choose. Values are a string, a
// float64 or a bool.
type Setting struct {
	Key         string   `json:"key"`
	Label       string   `json:"label"`
	Description string   `json:"description"`
	Type        string   `json:"type"`
	Default     any      `json:"default"` // after Load, never nil
	Min         *float64 `json:"min"`
	Max         *float64 `json:"max"`
	MaxLength   int      `json:"max_length"`
	Enum        []string `json:"enum"`
}

// Secret reports whether the setting's value is for the plugin's eyes only.
func (s Setting) Secret() bool { return s.Type == "secret" }

// Check reports what is wrong with a value for the setting, without repeating it.
func (s Setting) Check(value any) error {
	if !s.hasType(value) {
		kind := s.Type
		if s.Secret() {
			kind = "string"
		}
		return fmt.Errorf("%s must be a %s", s.Key, kind)
	}
	switch v := value.(type) {
	case float64:
		if s.Min != nil && v < *s.Min {
			return fmt.Errorf("%s must be at least %v", s.Key, *s.Min)
		}
		if s.Max != nil && v > *s.Max {
			return fmt.Errorf("%s must be at most %v", s.Key, *s.Max)
		}
	case string:
		limit := maxSettingLength
		if s.MaxLength > 0 {
			limit = min(limit, s.MaxLength)
		}
		if utf8.RuneCountInString(v) > limit {
			return fmt.Errorf("%s must have at most %d characters", s.Key, limit)
		}
		if len(s.Enum) > 0 && !slices.Contains(s.Enum, v) {
			return fmt.Errorf("%s must be one of %q", s.Key, s.Enum)
		}
	}
	return nil
}

func (s Setting) hasType(value any) bool {
	switch value.(type) {
	case string:
		return s.Type == "string" || s.Secret()
	case float64:
		return s.Type == "number"
	case bool:
		return s.Type == "boolean"
	}
	return false
}

// Setting returns the setting with a key.
func (m *Manifest) Setting(key string) (Setting, bool) {
	i := slices.IndexFunc(m.Settings, func(s Setting) bool { return s.Key == key })
	if i < 0 {
		return Setting{}, false
	}
	return m.Settings[i], true
}

// Values returns every setting's value: the chosen one, if the manifest still
// admits it, or else the default.
func (m *Manifest) Values(chosen map[string]any) map[string]any {
	values := make(map[string]any, len(m.Settings))
	for _, s := range m.Settings {
		if values[s.Key] = s.Default; s.Check(chosen[s.Key]) == nil {
			values[s.Key] = chosen[s.Key]
		}
	}
	return values
}

func (m *Manifest) checkSettings() error {
	zeros := map[string]any{"string": "", "secret": "", "number": 0.0, "boolean": false}
	seen := map[string]bool{}
	for i := range m.Settings {
		s := &m.Settings[i]
		if s.Default == nil {
			s.Default = zeros[s.Type]
		}
		switch {
		case s.Key == "" || seen[s.Key]:
			return fmt.Errorf("settings[%d] needs a key of its own", i)
		case zeros[s.Type] == nil:
			return fmt.Errorf("the setting %q has the type %q: use string, secret, number or boolean", s.Key, s.Type)
		case !s.hasType(s.Default):
			return fmt.Errorf("settings: the default of %w", s.Check(s.Default))
		}
		seen[s.Key] = true
	}
	return nil
}
