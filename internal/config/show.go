package config

import (
	"net/url"
	"reflect"
	"regexp"
	"strings"

	"github.com/rpcd/rpcd/internal/secret"
)

const hidden = "REDACTED"

// A member is a setting or a section, ready to show.
type member struct {
	key    string
	value  any // a string, number or boolean, nil if not set, a []any or a []member
	source string
}

func (c *Config) members() []member { return c.show(reflect.ValueOf(c).Elem(), "", false) }

func (c *Config) show(section reflect.Value, prefix string, omitZero bool) []member {
	var all []member
	for f, field := range section.Fields() {
		key := f.Tag.Get("key")
		if key == "" || omitZero && field.IsZero() {
			continue
		}
		m := member{key: key, source: c.Source(prefix + key)}
		switch form := f.Tag.Get("as"); {
		case field.Kind() == reflect.Struct:
			m.value = c.show(field, prefix+key+".", false)
		case form == "path" && field.IsZero():
			// not set, which an empty path or list would not say
		default:
			m.value = withoutTokens(c.showValue(field, form))
		}
		all = append(all, m)
	}
	return all
}

func (c *Config) showValue(v reflect.Value, form string) any {
	switch {
	case form == "command":
		return showCommand(v.Interface().([]string))
	case v.Kind() == reflect.Slice:
		items := make([]any, v.Len())
		for i := range items {
			items[i] = c.showValue(v.Index(i), form)
		}
		return items
	case form == "":
		return c.show(v, "[]", true)
	case forms[form].show != nil:
		return forms[form].show(v.Interface())
	}
	return v.Interface()
}

func withoutTokens(value any) any {
	switch v := value.(type) {
	case string:
		return secret.Redact(v)
	case []any:
		for i := range v {
			v[i] = withoutTokens(v[i])
		}
	}
	return value
}

func showEnv(v any) any {
	name, _, _ := strings.Cut(v.(string), "=")
	return name + "=" + hidden
}

// showURL hides the places where services have their clients put a key: the
// user and password, the query, and a long random step of the path.
func showURL(v any) any {
	u, err := url.Parse(v.(string))
	if err != nil {
		return hidden
	}
	if u.User != nil {
		u.User = url.User(hidden)
	}
	if u.RawQuery != "" {
		u.RawQuery = hidden
	}
	u.Path = regexp.MustCompile(`[^/]{20,}`).ReplaceAllString(u.Path, hidden)
	u.RawPath, u.Fragment = "", ""
	return u.String()
}

// showCommand hides what plainly is a secret among arguments: the credentials
// of a URL, and a value whose name or option says so.
func showCommand(argv []string) []any {
	const secretName = `(?i)^[\w-]*(token|secret|passw|key|auth|credential|header)[\w-]*`
	option, named := regexp.MustCompile(secretName+`$`), regexp.MustCompile(secretName+`[=:]`)
	link := regexp.MustCompile(`\w+://.+`)
	shown := make([]any, len(argv))
	for i, arg := range argv {
		switch name := named.FindString(arg); {
		case i > 0 && strings.HasPrefix(argv[i-1], "-") && option.MatchString(argv[i-1]) && !strings.HasPrefix(arg, "--"):
			shown[i] = hidden
		case name != "":
			shown[i] = name + hidden
		default:
			shown[i] = link.ReplaceAllStringFunc(arg, func(s string) string { return showURL(s).(string) })
		}
	}
	return shown
}
