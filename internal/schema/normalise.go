package schema

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	defsPrefix = "#/$defs/"
	// maxNesting bounds how deep subschemas go.
	maxNesting = 128
	// inlineBudget is how many bytes of referenced schemas are copied in. Past
	// it references stay, since a few lines can stand for exponentially many.
	inlineBudget = 256 << 10
)

// Where keywords hold subschemas.
var (
	holdsSchema = words("additionalProperties items contains propertyNames not if then else unevaluatedItems unevaluatedProperties contentSchema")
	holdsList   = words("allOf anyOf oneOf prefixItems")
	holdsMap    = words("properties patternProperties dependentSchemas $defs")
)

// constrains holds the keywords that can refuse a value; the rest only annotate.
var constrains = words(`$ref type enum const minimum maximum exclusiveMinimum exclusiveMaximum multipleOf
	minLength maxLength pattern items prefixItems minItems maxItems uniqueItems contains minContains maxContains
	properties patternProperties additionalProperties propertyNames required minProperties maxProperties
	dependentRequired dependentSchemas allOf anyOf oneOf not if then else unevaluatedItems unevaluatedProperties`)

func words(list string) map[string]bool {
	set := make(map[string]bool)
	for word := range strings.FieldsSeq(list) {
		set[word] = true
	}
	return set
}

// constraints counts the keywords of o that can refuse a value.
func (o object) constraints() (n int) {
	for _, m := range o {
		if constrains[m.name] {
			n++
		}
	}
	return n
}

// mapSubschemas replaces each direct subschema of o with what f makes of it.
// A keyword of the wrong shape is left for the meta-schema to refuse.
func (o object) mapSubschemas(f func(keyword string, schema []byte) []byte) object {
	for i, m := range o {
		switch {
		case holdsSchema[m.name]:
			o[i].value = f(m.name, m.value)
		case holdsList[m.name] && m.value[0] == '[':
			list := parseArray(m.value)
			for j := range list {
				list[j] = f(m.name, list[j])
			}
			o[i].value = encodeArray(list...)
		case holdsMap[m.name] && m.value[0] == '{':
			named := parseObject(m.value)
			for j := range named {
				named[j].value = f(m.name, named[j].value)
			}
			o[i].value = named.encode()
		}
	}
	return o
}

// Rebase prepares a normalised schema for being embedded in a larger document
// at the given JSON pointer, such as "/properties/data", by prefixing the
// references of a recursive type. Any other schema is returned as it is.
func Rebase(doc []byte, pointer string) []byte {
	if !bytes.Contains(doc, []byte(`"$ref":`)) || doc[0] != '{' {
		return doc
	}
	o := parseObject(doc).mapSubschemas(func(_ string, sub []byte) []byte { return Rebase(sub, pointer) })
	if rest, ok := strings.CutPrefix(string(unquote(o.get("$ref"))), "#"); ok {
		o = o.set("$ref", quote("#"+pointer+rest))
	}
	return o.encode()
}

// normalise rewrites compact, valid JSON as an equivalent 2020-12 schema with
// no $schema, $id, true or type array. References are inlined; those that
// recur point into the root's $defs.
func normalise(doc []byte) ([]byte, error) {
	if doc[0] != '{' && doc[0] != 't' && doc[0] != 'f' {
		return nil, fmt.Errorf("a schema must be an object, got %s", describe(doc))
	}
	n := normaliser{root: doc, open: []string{""}, names: map[string]string{}, index: map[string]object{}}
	root := parseObject(n.schema("", doc))
	if string(root.get("type")) == `"object"` && root.get("properties") == nil {
		root = root.set("properties", emptyObject)
	}
	var defs object
	for i := 0; i < len(n.kept) && n.err == nil; i++ { // kept grows meanwhile
		pointer := n.kept[i]
		defs = append(defs, member{n.names[pointer], n.schema("", n.resolve(pointer))})
	}
	if defs != nil {
		root = root.set("$defs", defs.encode())
	}
	return root.encode(), n.err
}

type normaliser struct {
	root    []byte
	index   map[string]object // the parsed members of what references pass through
	anchors anchors           // made on first use
	open    []string          // pointers being inlined
	kept    []string          // pointers that go to $defs
	names   map[string]string // their names there
	depth   int
	inlined int
	err     error
}

func (n *normaliser) schema(keyword string, raw []byte) []byte {
	switch {
	case n.err != nil || len(raw) == 0 || raw[0] == 't':
		return emptyObject
	case raw[0] == 'f' && keyword != "additionalProperties" && keyword != "unevaluatedProperties":
		return []byte(`{"not":{}}`)
	case raw[0] != '{':
		return raw
	case n.depth == maxNesting:
		n.err = fmt.Errorf("the schema is nested more than %d deep", maxNesting)
		return emptyObject
	}
	n.depth++
	defer func() { n.depth-- }()

	o := parseObject(raw).without("$schema", "$id", "id", "$anchor", "$dynamicAnchor", "$vocabulary", "$defs", "definitions")
	if o.get("$dynamicRef") != nil || o.get("$recursiveRef") != nil {
		n.err = errors.New("$dynamicRef and $recursiveRef are not supported; use $ref")
	}
	o = splitTypes(fromOpenAPI(upgrade(o))).mapSubschemas(n.schema)
	if ref := o.get("$ref"); ref != nil {
		o = conjoin(o.without("$ref"), n.reference(string(unquote(ref))))
	} else if all := parseArray(o.get("allOf")); len(all) == 1 && all[0][0] == '{' {
		o = conjoin(o.without("allOf"), all[0])
	}
	return o.encode()
}

// conjoin returns a schema that demands both o and other, merged into one if o
// only annotates.
func conjoin(o object, other []byte) object {
	if o.constraints() > 0 || other[0] != '{' {
		return o.set("allOf", encodeArray(append(parseArray(o.get("allOf")), other)...))
	}
	merged := parseObject(other)
	for _, m := range o {
		merged = merged.set(m.name, m.value)
	}
	return merged
}

// defName names entry i of $defs after hint, with a number to tell namesakes
// apart and nothing that a pointer would have to escape.
func defName(hint string, i int) string {
	if end := strings.IndexFunc(hint, func(r rune) bool { return !isWordCharacter(r) }); end >= 0 {
		hint = hint[:end]
	}
	if hint == "" || i > 0 {
		return hint + "-" + strconv.Itoa(i+1)
	}
	return hint
}

func isWordCharacter(r rune) bool {
	return r == '_' || r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r))
}

// reference returns the schema that stands in for a $ref.
func (n *normaliser) reference(ref string) []byte {
	pointer, ok := n.pointer(ref)
	if !ok {
		n.err = fmt.Errorf(`$ref %q must point into the schema itself, as "#/$defs/name" does; files and URLs are never loaded`, clip(ref, maxReason))
		return emptyObject
	}
	target := n.resolve(pointer)
	name, kept := n.names[pointer]
	if !kept && !slices.Contains(n.open, pointer) && n.inlined+len(target) <= inlineBudget && n.depth < maxNesting/2 {
		n.inlined += len(target)
		n.open = append(n.open, pointer)
		defer func() { n.open = n.open[:len(n.open)-1] }()
		return n.schema("", target)
	}
	if !kept {
		if n.inlined += len(target); n.inlined > 4*maxDocument {
			n.err = errors.New("the schema grows too large when its references are followed")
		}
		name = defName(path.Base("root"+pointer), len(n.kept))
		n.names[pointer] = name
		n.kept = append(n.kept, pointer)
	}
	return object{{"$ref", quote(defsPrefix + name)}}.encode()
}

// pointer returns the place in the document that a $ref names.
func (n *normaliser) pointer(ref string) (pointer string, ok bool) {
	base, fragment, _ := strings.Cut(ref, "#")
	fragment, err := url.PathUnescape(fragment)
	if err != nil || ref == "" {
		return "", false
	}
	isAnchor := fragment != "" && fragment[0] != '/'
	if base == "" && !isAnchor {
		return fragment, true
	}
	if n.anchors == nil {
		n.anchors = anchors{"": ""}
		n.anchors.collect(n.root, "", 0)
	}
	if pointer, ok = n.anchors[base]; ok && isAnchor {
		pointer, ok = n.anchors["#"+fragment]
		return pointer, ok
	}
	return pointer + fragment, ok
}

var unescapeToken = strings.NewReplacer("~1", "/", "~0", "~")

func (n *normaliser) resolve(pointer string) []byte {
	raw, at := n.root, ""
	for _, token := range strings.Split(pointer, "/")[1:] {
		if raw = n.members(at, raw).get(unescapeToken.Replace(token)); raw == nil {
			n.err = fmt.Errorf("$ref %q points at nothing", clip("#"+pointer, maxReason))
			break
		}
		at += "/" + token
	}
	return raw
}

// members parses the object or array raw, found at pointer, once.
func (n *normaliser) members(pointer string, raw []byte) object {
	o, ok := n.index[pointer]
	if !ok {
		o = children(raw)
		n.index[pointer] = o
	}
	return o
}

// children returns an object's members, or an array's elements by index.
func children(raw []byte) object {
	o := parseObject(raw)
	for i, element := range parseArray(raw) {
		o = append(o, member{strconv.Itoa(i), element})
	}
	return o
}

// fromOpenAPI respells the keywords that generators borrow from OpenAPI.
func fromOpenAPI(o object) object {
	if hint := parseObject(o.get("discriminator")); hint != nil {
		o = o.set("discriminator", hint.without("mapping").encode()) // it names $defs that are inlined
	}
	if string(o.get("nullable")) != "true" {
		return o
	}
	var outer, inner object
	for _, m := range o.without("nullable") {
		if constrains[m.name] {
			inner = append(inner, m)
		} else {
			outer = append(outer, m)
		}
	}
	return outer.set("anyOf", encodeArray(inner.encode(), []byte(`{"type":"null"}`)))
}

// upgrade respells the keywords of drafts before 2020-12.
func upgrade(o object) object {
	if items := o.get("items"); items != nil && items[0] == '[' {
		if o = o.without("items"); len(parseArray(items)) > 0 {
			o = o.set("prefixItems", items)
		}
		if rest := o.get("additionalItems"); rest != nil {
			o = o.set("items", rest)
		}
	}
	for _, pair := range [][2]string{{"exclusiveMinimum", "minimum"}, {"exclusiveMaximum", "maximum"}} {
		switch flag, bound := string(o.get(pair[0])), o.get(pair[1]); {
		case flag == "true" && bound != nil:
			o = o.set(pair[0], bound).without(pair[1])
		case flag == "false":
			o = o.without(pair[0])
		}
	}
	for _, m := range parseObject(o.get("dependencies")) {
		keyword := "dependentSchemas"
		if m.value[0] == '[' {
			keyword = "dependentRequired"
		}
		o = o.set(keyword, parseObject(o.get(keyword)).set(m.name, m.value).encode())
	}
	return o.without("additionalItems", "dependencies")
}

// splitTypes respells a type array as anyOf.
func splitTypes(o object) object {
	types := parseArray(o.get("type"))
	switch len(types) {
	case 0:
		return o
	case 1:
		return o.set("type", types[0])
	}
	for i := range types {
		types[i] = object{{"type", types[i]}}.encode()
	}
	if o = o.without("type"); o.get("anyOf") == nil {
		return o.set("anyOf", encodeArray(types...))
	}
	return conjoin(o, object{{"anyOf", encodeArray(types...)}}.encode())
}
