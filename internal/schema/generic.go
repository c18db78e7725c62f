package schema

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	validator "github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"
	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

// compileGeneric compiles a normalised schema for the complete validator.
func compileGeneric(doc []byte) (*validator.Schema, error) {
	const location = "urn:rpcd:schema"
	tree, err := parseTree(doc)
	if err != nil {
		return nil, fmt.Errorf("invalid schema: %w", err)
	}
	c := validator.NewCompiler()
	c.DefaultDraft(validator.Draft2020)
	c.UseLoader(validator.SchemeURLLoader{}) // knows no scheme, so loads nothing
	c.UseRegexpEngine(func(source string) (validator.Regexp, error) {
		p, err := compilePattern(source)
		if errors.Is(err, errUncheckable) { // well formed, and relax removes it before use
			err = nil
		}
		return p, err
	})
	if err := c.AddResource(location, tree); err != nil {
		return nil, fmt.Errorf("invalid schema: %w", err)
	}
	compiled, err := c.Compile(location)
	if invalid, ok := errors.AsType[*validator.SchemaValidationError](err); ok {
		err = genericError(invalid.Err, doc)
	}
	if err != nil {
		return nil, fmt.Errorf("invalid schema: %w", err)
	}
	return compiled, nil
}

func validateGeneric(s *validator.Schema, data []byte) error {
	tree, err := parseTree(data)
	if err != nil {
		return err
	}
	if err := s.Validate(tree); err != nil {
		return genericError(err, data)
	}
	return nil
}

// parseTree decodes data for the validator, which computes exactly with every
// number and so must not be given an enormous one.
func parseTree(data []byte) (any, error) {
	tree, err := validator.UnmarshalJSON(bytes.NewReader(data))
	if err != nil {
		return nil, &Error{Message: "not valid JSON: " + clip(err.Error(), maxReason)}
	}
	if f := checkNumbers(tree); f != nil {
		return nil, f.locate()
	}
	return tree, nil
}

func checkNumbers(tree any) *failure {
	switch v := tree.(type) {
	case json.Number:
		if literal := []byte(v); (len(v) > 20 || strings.ContainsAny(string(v), "eE")) && exact(literal) == nil {
			return mismatch(ordinaryNumber, literal)
		}
	case []any:
		for i, element := range v {
			if f := checkNumbers(element); f != nil {
				return f.inElement(i)
			}
		}
	case map[string]any:
		for name, value := range v {
			if f := checkNumbers(value); f != nil {
				return f.inMember(name)
			}
		}
	}
	return nil
}

// genericError words the validator's tree of errors as one, about the deepest
// value at fault: among alternatives, that is the one most nearly met.
func genericError(err error, data []byte) error {
	root, ok := errors.AsType[*validator.ValidationError](err)
	if !ok {
		return &Error{Message: clip(err.Error(), maxReason)}
	}
	leaves := appendLeaves(nil, root)
	deepest := slices.MaxFunc(leaves, func(a, b *validator.ValidationError) int {
		return len(a.InstanceLocation) - len(b.InstanceLocation)
	})
	printer := message.NewPrinter(language.English)
	var reasons []string
	for _, leaf := range leaves {
		if len(reasons) < 4 && slices.Equal(leaf.InstanceLocation, deepest.InstanceLocation) {
			reasons = append(reasons, clip(leaf.ErrorKind.LocalizedString(printer), maxReason))
		}
	}
	got, _ := follow(data, deepest.InstanceLocation)
	f := &failure{reason: fmt.Sprintf("cannot accept %s: %s", describe(got), strings.Join(slices.Compact(reasons), "; "))}
	return f.at(data, deepest.InstanceLocation).locate()
}

func appendLeaves(leaves []*validator.ValidationError, e *validator.ValidationError) []*validator.ValidationError {
	// The causes of a bad property name are located in the name, not the data.
	if _, isName := e.ErrorKind.(*kind.PropertyNames); isName || len(e.Causes) == 0 {
		return append(leaves, e)
	}
	for _, cause := range e.Causes {
		leaves = appendLeaves(leaves, cause)
	}
	return leaves
}
