package manifest

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/rpcd/rpcd/internal/pattern"
)

// Permissions are the capabilities that a plugin declares. Each is
// "resource.action", with an optional ":scope" that is exact, "*" or "prefix.*".
type Permissions []string

// Allows reports whether a declared capability covers this one. Its scope may
// be a pattern too, which must then lie within the declared one.
func (p Permissions) Allows(capability string) bool {
	action, scope, _ := strings.Cut(capability, ":")
	return slices.ContainsFunc(p, func(declared string) bool {
		declaredAction, declaredScope, _ := strings.Cut(declared, ":")
		if declaredAction != action || scope == "" || scope+"*" == declaredScope {
			return declared == capability
		}
		return pattern.Match(declaredScope, scope)
	})
}

func (p Permissions) check() error {
	for _, capability := range p {
		action, scope, scoped := strings.Cut(capability, ":")
		stars := strings.Count(scope, "*")
		var fault string
		switch {
		case !strings.Contains(action, ".") || strings.Contains(action, "*") || scoped && scope == "" ||
			strings.ContainsFunc(capability, unicode.IsSpace):
			fault = `is not "resource.action" or "resource.action:scope", as in "data.kv:self"`
		case stars > 1 || stars == 1 && scope != "*" && !strings.HasSuffix(scope, ".*"):
			fault = `has a "*" that is neither the whole scope nor the end of "prefix.*"`
		case action == "data.read" && stars > 0:
			fault = `must name each table, as in "data.read:PLUGIN.TABLE"`
		case action == "events.subscribe" && scope == "*":
			fault = `must name a topic or a prefix, as in "events.subscribe:build.*"`
		default:
			continue
		}
		return fmt.Errorf("permissions: %q %s", capability, fault)
	}
	return nil
}
