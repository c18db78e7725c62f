package config

import (
	"bytes"
	"encoding/json"

	"go.yaml.in/yaml/v3"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// YAML returns every setting as a file that [Load] reads back, but with secrets
// hidden. A comment says where each one that is not a default came from.
func (c *Config) YAML() ([]byte, error) {
	root, err := yamlNode(c.members())
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := encoder.Encode(root); err != nil {
		return nil, err
	}
	err = encoder.Close()
	return out.Bytes(), err
}

func yamlNode(v any) (*yaml.Node, error) {
	node := new(yaml.Node)
	switch v := v.(type) {
	case []member:
		node.Kind = yaml.MappingNode
		for _, m := range v {
			name := scalar(m.key)
			child, err := yamlNode(m.value)
			if err != nil {
				return nil, err
			}
			if child.Kind == yaml.SequenceNode && child.Style != yaml.FlowStyle {
				name.LineComment = m.source
			} else {
				child.LineComment = m.source
			}
			node.Content = append(node.Content, name, child)
		}
	case []any:
		node.Kind, node.Style = yaml.SequenceNode, yaml.FlowStyle
		for _, item := range v {
			child, err := yamlNode(item)
			if err != nil {
				return nil, err
			}
			if node.Content = append(node.Content, child); child.Kind == yaml.MappingNode {
				node.Style = 0
			}
		}
	default:
		if v == "off" { // the encoder would quote it, for YAML 1.1's sake
			return scalar("off"), nil
		}
		return node, node.Encode(v)
	}
	return node, nil
}

// JSON is [Config.YAML] as a JSON object, without the comments.
func (c *Config) JSON() (json.RawMessage, error) { return appendJSON(nil, c.members()) }

func appendJSON(dst []byte, v any) (_ []byte, err error) {
	switch v := v.(type) {
	case []member:
		dst = append(dst, '{')
		for _, m := range v {
			if dst, err = appendJSON(append(jsonscan.AppendString(dst, m.key), ':'), m.value); err != nil {
				return nil, err
			}
			dst = append(dst, ',')
		}
		return append(bytes.TrimSuffix(dst, []byte(",")), '}'), nil
	case []any:
		dst = append(dst, '[')
		for _, item := range v {
			if dst, err = appendJSON(dst, item); err != nil {
				return nil, err
			}
			dst = append(dst, ',')
		}
		return append(bytes.TrimSuffix(dst, []byte(",")), ']'), nil
	}
	return codec.Append(dst, v)
}
