package schema

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/invopop/jsonschema"

	"github.com/rpcd/rpcd/internal/suggest"
)

const kindScalar = kindString | kindNumber | kindBoolean

// tagApplies gives the keywords of a jsonschema tag and the types they suit.
// The library silently drops a keyword that it cannot use; a constraint that
// is silently not enforced is worse than a failed registration.
var tagApplies = map[string]kinds{
	"required": kindAny, "nullable": kindAny, "title": kindAny, "description": kindAny, "type": kindAny,
	"oneof_type": kindAny, "anyof_type": kindAny, "oneof_required": kindAny, "anyof_required": kindAny,
	"default": kindScalar, "enum": kindString | kindNumber, "example": kindString | kindNumber,
	"minimum": kindNumber, "maximum": kindNumber, "exclusiveMinimum": kindNumber, "exclusiveMaximum": kindNumber, "multipleOf": kindNumber,
	"minLength": kindString, "maxLength": kindString, "pattern": kindString, "format": kindString,
	"readOnly": kindString, "writeOnly": kindString,
	"minItems": kindArray, "maxItems": kindArray, "uniqueItems": kindArray,
}

type tag struct{ keyword, value string }

type tags []tag

// parseTags splits a jsonschema tag. A comma needs no escape in a description,
// a title or a pattern unless a keyword follows it.
func parseTags(text string) (list tags, err error) {
	if text == "" {
		return nil, nil
	}
	for part := range strings.SplitSeq(text, ",") {
		keyword, value, hasValue := strings.Cut(part, "=")
		_, known := tagApplies[keyword]
		if len(list) > 0 {
			last := &list[len(list)-1]
			before, escaped := strings.CutSuffix(last.value, `\`)
			isProse := last.keyword == "description" || last.keyword == "title" || last.keyword == "pattern"
			isTypo := hasValue && keyword != "" && !strings.ContainsFunc(keyword, func(r rune) bool { return !isWordCharacter(r) })
			if escaped || isProse && !known && !isTypo {
				last.value = before + "," + part
				continue
			}
		}
		if !known {
			if nearest := suggest.Nearest(keyword, slices.Sorted(maps.Keys(tagApplies))); nearest != "" {
				return nil, fmt.Errorf("unknown jsonschema keyword %q; did you mean %q?", keyword, nearest)
			}
			return nil, fmt.Errorf(`unknown jsonschema keyword %q; a tag looks like "description=Text,minimum=1"`, keyword)
		}
		if !hasValue && keyword != "required" && keyword != "nullable" && keyword != "uniqueItems" {
			return nil, fmt.Errorf(`jsonschema keyword %s needs a value after "="`, keyword)
		}
		list = append(list, tag{keyword, value})
	}
	return list, nil
}

func (list tags) has(keyword string) bool {
	return slices.ContainsFunc(list, func(t tag) bool { return t.keyword == keyword })
}

// apply adds the tags of f to its schema s. On a slice or a map, a keyword for
// scalars constrains the elements.
func (list tags) apply(s, parent *jsonschema.Schema, f structField) error {
	element := s
	for {
		next := cmp.Or(element.Items, element.AdditionalProperties)
		if next == nil || element.Properties != nil {
			break
		}
		element = next
	}
	var own, inner tags
	var defaults []any
	for _, t := range list {
		if t.keyword == "type" {
			s.Type = t.value
		}
	}
	for _, t := range list {
		suits := tagApplies[t.keyword]
		var err error
		switch {
		case t.keyword == "required", t.keyword == "nullable", t.keyword == "uniqueItems" && t.value == "false":
		case suits == kindAny || suits&kindByName[s.Type] != 0:
			own, err = append(own, t), t.checkValue(s.Type)
		case s.Type == "" && s.Ref == "":
			err = fmt.Errorf(`jsonschema keyword %s does not apply to %v, which may be any JSON; name its type, as in "type=string"`, t.keyword, f.Type)
		case suits&kindByName[element.Type] == 0 || t.keyword == "default" && s.Items != element:
			err = fmt.Errorf("jsonschema keyword %s does not apply to %v", t.keyword, f.Type)
		case t.keyword == "default" && element.Type == "string":
			defaults = append(defaults, t.value)
		case t.keyword == "default":
			defaults, err = append(defaults, json.RawMessage(t.value)), t.checkValue(element.Type)
		default:
			inner, err = append(inner, t), t.checkValue(element.Type)
		}
		if err != nil {
			return err
		}
	}
	if inner != nil {
		inner.read(element, parent, f.name, "")
	}
	own.read(s, parent, f.name, f.Tag)
	if defaults != nil {
		s.Default = defaults
	}
	return nil
}

func (t tag) checkValue(jsonType string) error {
	want := ""
	switch suits := tagApplies[t.keyword]; {
	case suits == kindAny || t.keyword == "uniqueItems":
	case strings.HasSuffix(t.keyword, "Length") || strings.HasSuffix(t.keyword, "Items"):
		if _, err := strconv.ParseUint(t.value, 10, 31); err != nil {
			want = "a count"
		}
	case jsonType == "boolean":
		if t.value != "true" && t.value != "false" {
			want = "true or false"
		}
	case jsonType != "string":
		if _, err := strconv.ParseFloat(t.value, 64); err != nil || !json.Valid([]byte(t.value)) {
			want = "a number"
		}
	}
	if want != "" {
		return fmt.Errorf("jsonschema keyword %s needs %s, got %q", t.keyword, want, t.value)
	}
	return nil
}

// read has invopop/jsonschema put the tags into s, by showing it a struct whose
// only field has those tags and that schema. others holds the field's other
// tags, jsonschema_description and jsonschema_extras among them.
func (list tags) read(s, parent *jsonschema.Schema, name string, others reflect.StructTag) {
	var parts []string
	for _, t := range list {
		parts = append(parts, t.keyword+"="+strings.ReplaceAll(t.value, ",", `\,`))
	}
	// Of two tags with one key, the first counts.
	fieldTag := fmt.Sprintf("json:%q jsonschema:%q %s", name+",omitempty", strings.Join(parts, ","), others)
	shell := reflect.TypeFor[struct{}]()
	description := s.Description
	r := jsonschema.Reflector{
		DoNotReference: true,
		Anonymous:      true,
		AdditionalFields: func(reflect.Type) []reflect.StructField {
			return []reflect.StructField{{Name: "Field", Type: reflect.TypeFor[bool](), Tag: reflect.StructTag(fieldTag)}}
		},
		Mapper: func(t reflect.Type) *jsonschema.Schema {
			if t == shell {
				return nil
			}
			return s
		},
	}
	outer := r.ReflectFromType(shell)
	s.Description = cmp.Or(s.Description, description)
	parent.OneOf, parent.AnyOf = mergeGroups(parent.OneOf, outer.OneOf), mergeGroups(parent.AnyOf, outer.AnyOf)
}

// mergeGroups joins the groups that oneof_required or anyof_required name.
func mergeGroups(groups, more []*jsonschema.Schema) []*jsonschema.Schema {
	for _, group := range more {
		if i := slices.IndexFunc(groups, func(g *jsonschema.Schema) bool { return g.Title == group.Title }); i >= 0 {
			groups[i].Required = append(groups[i].Required, group.Required...)
		} else {
			groups = append(groups, group)
		}
	}
	return groups
}
