"""The public surface of whichever qrecon is imported, as one flat table. A release runs this too.

An entry is what a caller can rely on, so annotations, help texts and private homes are left out.
"""

import dataclasses
import inspect
from importlib import import_module

import typer
from google.protobuf import descriptor_pb2

MODULES = ("qrecon", "qrecon.paper", "qrecon.quantum", "qrecon.keyfiles")
PROTOS = ("local", "options", "peer", "report")


def surface():
    commands = typer.main.get_command(import_module("qrecon.cli").app)
    return {"python": dict(_python()), "commands": dict(_commands(commands)), "protos": dict(_protos())}


def _python():
    for module in map(import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(value):
                yield from _class(path, value)
            elif callable(value):
                yield path, _signature(value)
            else:
                yield path, {"includes": sorted(value)}


def _class(path, cls):
    if issubclass(cls, Exception):
        public = import_module("qrecon").__all__
        bases = [base for base in cls.__mro__ if base.__module__ == "builtins" or base.__name__ in public]
        yield path, {"includes": [base.__name__ for base in bases]}
        return
    yield path, _signature(cls)
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in sorted({*dir(cls), *fields}):
        if not name.startswith("_") or name in ("__enter__", "__exit__", "__len__", "__iter__"):
            member = getattr(cls, name, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            yield f"{path}.{name}", _signature(member) if is_method else {"attribute": True}


def _signature(function):
    parameters = [
        {
            "name": each.name,
            "by_position": each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD),
            "by_name": each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD),
            "collects": {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind),
            "required": each.default is each.empty
            and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD),
            "default": _plain(each.default),
        }
        for each in inspect.signature(function).parameters.values()
    ]
    return {"parameters": parameters}


def _plain(default):
    """The default as text, or None for an object whose text might name its module or address."""
    return repr(default) if isinstance(default, str | int | float | tuple | None) else None


def _commands(command, path="qrecon"):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    yield path, {}
    for each in command.params:
        names = (
            [f"argument {arguments.index(each) + 1}"]
            if each in arguments
            else each.opts + each.secondary_opts
        )
        for name in names:
            yield (
                f"{path} {name}",
                {
                    "required": each.required,
                    "takes_value": not getattr(each, "is_flag", False),
                    "repeats": each.multiple or each.nargs == -1,
                },
            )
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(subcommand, f"{path} {name}")


def _protos():
    for name in PROTOS:
        file = descriptor_pb2.FileDescriptorProto()
        import_module(f"qrecon_common.v1.{name}_pb2").DESCRIPTOR.CopyToProto(file)
        yield from _types(file.package, file.message_type, file.enum_type)
        for service in file.service:
            for method in service.method:
                shape = ("input_type", "output_type", "client_streaming", "server_streaming")
                yield f"{file.package}.{service.name}.{method.name}", _picked(method, shape)


def _types(scope, messages, enums):
    for enum in enums:
        for value in enum.value:
            yield f"{scope}.{enum.name}.{value.name}", {"number": value.number}
    for message in messages:
        path = f"{scope}.{message.name}"
        yield path, {}
        for field in message.field:
            oneof = message.oneof_decl[field.oneof_index].name if field.HasField("oneof_index") else None
            shape = _picked(field, ("number", "type", "type_name", "label"))
            yield f"{path}.{field.name}", {**shape, "oneof": oneof}
        yield from _types(path, message.nested_type, message.enum_type)


def _picked(descriptor, names):
    return {name: getattr(descriptor, name) for name in names}
