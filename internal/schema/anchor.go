package schema

import "strings"

var escapeToken = strings.NewReplacer("~", "~0", "/", "~1")

// anchors maps the names that subschemas give themselves to their JSON
// pointers: an $id as it is written, an anchor behind "#". Of namesakes the
// first counts.
type anchors map[string]string

// collect searches raw, which lies at pointer, in any draft's spelling.
func (a anchors) collect(raw []byte, pointer string, depth int) {
	if depth == maxNesting {
		return
	}
	for _, m := range parseObject(raw) {
		switch at := pointer + "/" + escapeToken.Replace(m.name); {
		case m.name == "$id", m.name == "id":
			a.add(strings.TrimSuffix(string(unquote(m.value)), "#"), pointer)
		case m.name == "$anchor", m.name == "$dynamicAnchor":
			a.add("#"+string(unquote(m.value)), pointer)
		case m.value[0] == '{' && (holdsSchema[m.name] || m.name == "additionalItems"):
			a.collect(m.value, at, depth+1)
		case holdsList[m.name], holdsMap[m.name], m.name == "items", m.name == "definitions", m.name == "dependencies":
			for _, sub := range children(m.value) {
				a.collect(sub.value, at+"/"+escapeToken.Replace(sub.name), depth+1)
			}
		}
	}
}

func (a anchors) add(name, pointer string) {
	if _, taken := a[name]; !taken && name != "" {
		a[name] = pointer
	}
}
