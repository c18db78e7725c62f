"""Type hints as JSON Schema, and JSON values as the types that the hints name."""

import dataclasses
import enum
import inspect
import re
import types
import typing
from collections import abc
from typing import Annotated, Any, Literal, NamedTuple, NoReturn

from . import _json
from ._errors import ProtocolError

Schema = dict[str, Any]


class Shape(NamedTuple):
    schema: Schema
    load: abc.Callable[[Any, str], Any]  # takes the value and its path, for errors


class Field(NamedTuple):
    name: str
    hint: Any
    required: bool
    default: Any = inspect.Parameter.empty
    description: str = ""


_SCALARS: dict[Any, str] = {
    str: "string",
    bool: "boolean",
    int: "integer",
    float: "number",
    types.NoneType: "null",
}


def _refuse(path: str, problem: str) -> NoReturn:
    data = {"reason": "INVALID_PARAMS", "field": path}
    raise ProtocolError(-32602, f"{path or 'params'}: {problem}", data)


def _expect(ok: bool, path: str, expected: str, value: object) -> None:
    if not ok:
        _refuse(path, f"expected {expected}, got {value!r:.60}")


def shape_of(hint: Any, within: tuple[Any, ...] = ()) -> Shape:
    """Raises TypeError for a hint with no JSON form. within holds the enclosing classes."""
    hint = types.NoneType if hint is None else hint
    origin, args = typing.get_origin(hint) or hint, typing.get_args(hint)
    if hint in (Any, object, inspect.Parameter.empty):
        return Shape({}, lambda value, _: value)
    if origin is Annotated:
        return _annotated(shape_of(args[0], within), args[1:])
    if origin in (typing.Required, typing.NotRequired):
        return shape_of(args[0], within)
    if isinstance(hint, typing.NewType):
        return shape_of(hint.__supertype__, within)
    if origin in _SCALARS:
        return _scalar(origin)
    if origin is Literal:
        return _choice(args)
    if isinstance(hint, enum.EnumType):
        return _choice(tuple(hint))
    if origin in (typing.Union, types.UnionType):
        return _union([shape_of(arg, within) for arg in args])
    if origin is tuple and args and args[-1] is not ...:
        return _tuple([shape_of(arg, within) for arg in args])
    if origin in (list, tuple, set, frozenset, abc.Sequence):
        build = list if origin is abc.Sequence else origin
        return _array(shape_of(args[0] if args else Any, within), build)
    if origin in (dict, abc.Mapping) and (not args or args[0] is str):
        return _mapping(shape_of(args[1] if args else Any, within))
    if typing.is_typeddict(hint) or dataclasses.is_dataclass(hint):
        return _class(hint, within)
    raise TypeError(f"{hint!r} has no JSON form: use a dataclass, a TypedDict or a JSON type")


def _annotated(inner: Shape, notes: tuple[Any, ...]) -> Shape:
    schema = dict(inner.schema)
    for note in notes:
        if isinstance(note, str):
            schema["description"] = note
        elif isinstance(note, dict):
            schema |= note
    return Shape(schema, inner.load)


def _scalar(kind: type) -> Shape:
    def load(value: Any, path: str) -> Any:
        if kind is int and type(value) is float and value.is_integer():
            return int(value)  # JSON Schema counts 1.0 as an integer
        fits = type(value) is kind or (kind is float and type(value) is int)
        _expect(fits, path, _SCALARS[kind], value)
        return value

    return Shape({"type": _SCALARS[kind]}, load)


def _choice(options: tuple[Any, ...]) -> Shape:
    values = [o.value if isinstance(o, enum.Enum) else o for o in options]

    def load(value: Any, path: str) -> Any:
        _expect(value in values, path, f"one of {values}", value)
        return options[values.index(value)]

    kinds = {type(value) for value in values}
    typed = {"type": _SCALARS[type(values[0])]} if len(kinds & _SCALARS.keys()) == 1 else {}
    return Shape(typed | {"enum": values}, load)


def _union(shapes: list[Shape]) -> Shape:
    def load(value: Any, path: str) -> Any:
        problems = []
        for shape in shapes:
            try:
                return shape.load(value, path)
            except ProtocolError as error:
                problems.append(error.message)
        _refuse(path, f"fits no alternative ({'; '.join(problems)})")

    return Shape({"anyOf": [shape.schema for shape in shapes]}, load)


def _tuple(shapes: list[Shape]) -> Shape:
    size = len(shapes)

    def load(value: Any, path: str) -> Any:
        _expect(isinstance(value, list) and len(value) == size, path, f"{size} items", value)
        return tuple(shapes[i].load(item, f"{path}[{i}]") for i, item in enumerate(value))

    items = [shape.schema for shape in shapes]
    return Shape({"type": "array", "prefixItems": items, "minItems": size, "maxItems": size}, load)


def _array(items: Shape, build: abc.Callable[[Any], Any]) -> Shape:
    def load(value: Any, path: str) -> Any:
        _expect(isinstance(value, list), path, "array", value)
        return build(items.load(item, f"{path}[{i}]") for i, item in enumerate(value))

    return Shape({"type": "array", "items": items.schema}, load)


def _mapping(values: Shape) -> Shape:
    def load(value: Any, path: str) -> Any:
        _expect(isinstance(value, dict), path, "object", value)
        return {key: values.load(item, f"{path}.{key}") for key, item in value.items()}

    return Shape({"type": "object", "additionalProperties": values.schema}, load)


def _class(cls: Any, within: tuple[Any, ...]) -> Shape:
    if cls in within:
        # Schemas are published without references, so a recursive type is cut off here.
        return Shape({"type": "object"}, lambda value, path: _class(cls, ()).load(value, path))
    hints = typing.get_type_hints(cls, localns={cls.__name__: cls}, include_extras=True)
    if typing.is_typeddict(cls):
        fields = [Field(name, hint, _is_required(cls, name, hint)) for name, hint in hints.items()]
        return record(fields, (*within, cls))
    parameters = inspect.signature(cls).parameters
    fields = []
    for field in dataclasses.fields(cls):
        required = field.init and parameters[field.name].default is inspect.Parameter.empty
        fields.append(Field(field.name, hints[field.name], required))
    inner = record(fields, (*within, cls))

    def load(value: Any, path: str) -> Any:
        return cls(**{k: v for k, v in inner.load(value, path).items() if k in parameters})

    return Shape(inner.schema, load)


def _is_required(cls: Any, name: str, hint: Any) -> bool:
    # __required_keys__ misses the markers when annotations are postponed.
    marker = typing.get_origin(hint)
    if marker in (typing.Required, typing.NotRequired):
        return marker is typing.Required
    return name in cls.__required_keys__


def record(fields: list[Field], within: tuple[Any, ...] = ()) -> Shape:
    """The shape of an object with these members and no others. It loads as a dict."""
    shapes = {field.name: shape_of(field.hint, within) for field in fields}
    required = [field.name for field in fields if field.required]
    properties = {}
    for field in fields:
        schema = properties[field.name] = dict(shapes[field.name].schema)
        if field.description:
            schema.setdefault("description", field.description)
        if field.default is not inspect.Parameter.empty and field.default is not None:
            schema["default"] = _json.decode(_json.encode(field.default))

    def load(value: Any, path: str) -> Any:
        _expect(isinstance(value, dict), path, "object", value)
        prefix = f"{path}." if path else ""
        for name in required:
            if name not in value:
                _refuse(prefix + name, "is required")
        for name in value:
            if name not in shapes:
                _refuse(prefix + name, f"is unknown; expected one of {list(shapes)}")
        return {name: shapes[name].load(item, prefix + name) for name, item in value.items()}

    schema = {"type": "object", "properties": properties, "additionalProperties": False}
    return Shape(schema | {"required": required} if required else schema, load)


_ARGS_SECTION = re.compile(r"^(?:Args|Arguments|Parameters):\n((?:(?:[ \t]+.*)?(?:\n|\Z))*)", re.M)
_GOOGLE_ENTRY = re.compile(r"^([ \t]+)(\w+)(?: \(.*?\))?:(.*(?:\n\1[ \t]+.*)*)", re.M)
_SPHINX_ENTRY = re.compile(r"^:param (?:[^:\n]* )?(\w+):(.*(?:\n[ \t]+.*)*)\n?", re.M)


def parse_docstring(text: str) -> tuple[str, dict[str, str]]:
    """Split a Google or Sphinx docstring into its prose and what it says of each parameter."""
    entries = _SPHINX_ENTRY.findall(text)
    for section in _ARGS_SECTION.findall(text):
        entries += [(name, about) for _, name, about in _GOOGLE_ENTRY.findall(section)]
    prose = _SPHINX_ENTRY.sub("", _ARGS_SECTION.sub("", text)).strip()
    return prose, {name: " ".join(about.split()) for name, about in entries}
