package schema

import (
	"reflect"
	"slices"
	"strconv"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// flat is a shortcut for the commonest params: an object of strings, numbers and
// booleans for a struct. It checks and stores them in the one pass that also
// checks the syntax. It only ever accepts: anything else, every mistake
// included, is left to the plan and the codec.
type flat struct {
	pointer reflect.Type // to the struct
	root    *node
	index   [][]int // for each of root's properties, its field; nil unless a plain scalar
}

// newFlat returns nil if values of t cannot take the shortcut.
func newFlat(t reflect.Type, root *node) *flat {
	if t.Kind() != reflect.Struct || formOf(t, unmarshalers) != formPlain || len(root.properties) > 64 ||
		root.kinds != kindObject || root.delegate != nil || root.enum != nil || root.members != unbounded {
		return nil
	}
	f := &flat{pointer: reflect.PointerTo(t), root: root, index: make([][]int, len(root.properties))}
	var l layout
	l.collect(t, nil, nil, false)
	for _, field := range l.visible() {
		i, ok := root.byName[field.name]
		if ok && isPlainScalar(field.Type) && !field.optional && !slices.Contains(field.options, "string") && root.properties[i].node.delegate == nil {
			f.index[i] = field.Index
		}
	}
	return f
}

func isPlainScalar(t reflect.Type) bool {
	k := t.Kind()
	return (k == reflect.String || k == reflect.Bool || isInteger(k) || isFloat(k)) &&
		t != durationType && t != numberType && formOf(t, unmarshalers) == formPlain
}

// decode reports whether it has decoded data. If not, it may have set some
// fields, each to what a full decode would set it to.
func (f *flat) decode(data []byte, dst any, scanned bool) bool {
	pointer := reflect.ValueOf(dst)
	if reflect.TypeOf(dst) != f.pointer || pointer.IsNil() || len(data) == 0 || data[0] != '{' {
		return false
	}
	v := pointer.Elem()
	var seen uint64
	ok, count := true, 0
	member := func(name, value []byte) {
		i, known := f.root.lookup(name, count)
		ok = ok && known && f.set(v, i, value)
		seen |= 1 << i
		count++
	}
	if scanned {
		for name, value := range jsonscan.Members(data) {
			member(name, value)
		}
	} else if jsonscan.Walk(data, maxSteps, member) != nil {
		return false
	}
	if !ok {
		return false
	}
	for i := range f.root.properties {
		if p := &f.root.properties[i]; seen&(1<<i) == 0 && (p.required || p.member != nil && !f.set(v, i, p.fallback)) {
			return false
		}
	}
	return true
}

func (f *flat) set(v reflect.Value, i int, raw []byte) bool {
	n, kind := f.root.properties[i].node, kindOf(raw[0])
	if f.index[i] == nil || n.kinds&kind == 0 || n.enum != nil && !n.enum[string(canonical(raw))] {
		return false
	}
	switch field := v.FieldByIndex(f.index[i]); {
	case kind == kindString && field.Kind() == reflect.String && checkString(n, raw) == nil:
		text, _ := jsonscan.String(raw)
		field.SetString(text)
	case kind == kindBoolean && field.Kind() == reflect.Bool:
		field.SetBool(raw[0] == 't')
	default:
		return kind == kindNumber && (n.kinds&kindFraction != 0 || plainInteger(raw)) && checkBounds(n, raw) == nil && setNumber(field, raw)
	}
	return true
}

func setNumber(field reflect.Value, literal []byte) bool {
	switch {
	case field.CanInt():
		if n, err := strconv.ParseInt(string(literal), 10, field.Type().Bits()); err == nil {
			field.SetInt(n)
			return true
		}
	case field.CanUint():
		if n, err := strconv.ParseUint(string(literal), 10, field.Type().Bits()); err == nil {
			field.SetUint(n)
			return true
		}
	case field.CanFloat():
		if n, err := strconv.ParseFloat(string(literal), field.Type().Bits()); err == nil {
			field.SetFloat(n)
			return true
		}
	}
	return false
}
