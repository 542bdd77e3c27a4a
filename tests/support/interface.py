"""The public interface, found by following the exported names and what their members return."""

import ast
import inspect
import re
import sys
import textwrap
from functools import cache, cached_property
from pathlib import Path

import riskzoo as rz
from riskzoo.models import likelihoods

RECORD = Path(__file__).parents[1] / "interface.txt"
MODULES = {"rz": rz, "rz.datasets": rz.datasets, "rz.splits": rz.splits, "likelihoods": likelihoods}


def page_name(model):
    name = model.replace("CoVaR", "Covar")
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", "_", name).lower()


def ours(value):
    return getattr(value, "__module__", "").startswith("riskzoo")


def exported():
    """Every exported function, class and object, by the name that a user writes."""
    return {
        f"{prefix}.{name}": value
        for prefix, module in MODULES.items()
        for name in module.__all__
        if not inspect.ismodule(value := getattr(module, name))
    }


def members(cls):
    """Each public member: its function if it has one, and the class that defines it."""
    found = {}
    for base in filter(ours, reversed(cls.__mro__)):
        found |= dict.fromkeys(_attributes(base), (None, base))
        for name, value in vars(base).items():
            if ours(value) or not inspect.isfunction(value):  # matplotlib adds its own.
                found[name] = _function(value), base
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def _function(member):
    for wrapped in ("fget", "func", "__func__"):
        member = getattr(member, wrapped, member)
    return member if inspect.isfunction(member) and ours(member) else None


@cache
def _attributes(cls):
    stored = (
        node.attr
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls))))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    )
    return {*inspect.get_annotations(cls), *stored}


def _named(annotation, module):
    """Our classes in an annotation, which may be text that names a class of the same package."""
    package = module.rpartition(".")[0]
    near = [module, *(name for name in sorted(sys.modules) if name.startswith(package))]
    text = annotation.__name__ if inspect.isclass(annotation) else str(annotation)
    for word in re.findall(r"\b[A-Z]\w+", text):
        values = (vars(sys.modules[name]).get(word) for name in near)
        if ours(value := next(filter(inspect.isclass, values), None)):
            yield value


def results(roots):
    """The classes of all that a user can reach from these functions and classes, nearest first."""
    queue, seen = list(roots), []
    while queue:
        value = queue.pop(0)
        if inspect.isfunction(value):
            queue += _named(value.__annotations__.get("return"), value.__module__)
        elif value not in seen and inspect.isclass(value):
            seen.append(value)
            if issubclass(value, rz.Model) and value is not rz.Model:
                queue.append(value._fit_type(None))
            for name, (function, base) in members(value).items():
                annotation = inspect.get_annotations(base).get(name)
                queue += [function] if function else _named(annotation, base.__module__)
    return seen


def _signature(function):
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name not in ("self", "cls")
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def interface():
    """Every public name, with its signature if it is called. A member stands with its class."""
    names = exported()
    found = dict.fromkeys(names, "")
    for name, value in names.items():
        if inspect.isfunction(value) or (inspect.isclass(value) and issubclass(value, rz.Model)):
            found[name] = _signature(value.__init__ if inspect.isclass(value) else value)
    found["rz.Model"] = ""
    classes = results([x if callable(x) else type(x) for x in names.values()])
    assert len({cls.__name__ for cls in classes}) == len(classes), "two results share a name"
    for cls in classes:
        for name, (function, base) in members(cls).items():
            if not any(x is not cls and x in classes and base in x.__mro__ for x in cls.__mro__):
                read = isinstance(vars(base).get(name), property | cached_property)
                found[f"{cls.__name__}.{name}"] = (
                    "" if read or not function else _signature(function)
                )
    return dict(sorted(found.items()))


def parameters(signature):
    """The positional names in order, and every parameter's default as text; None if it has none."""
    arguments = ast.parse(f"def f{signature}: ...").body[0].args
    positional = [each.arg for each in arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    names = [*positional, *(each.arg for each in arguments.kwonlyargs)]
    pairs = zip(names, [*defaults, *arguments.kw_defaults], strict=True)
    named = {name: default and ast.unparse(default) for name, default in pairs}
    return positional, named | ({"**": ""} if arguments.kwarg else {})


def keeps_working(old, new):
    """Whether every call that fitted the `old` signature means the same under the `new` one."""
    if not old or not new:
        return old == new
    (old_order, old_defaults), (new_order, new_defaults) = parameters(old), parameters(new)
    return (
        new_order[: len(old_order)] == old_order
        and all(name in new_defaults for name in old_defaults)
        and all(x is None or new_defaults[name] == x for name, x in old_defaults.items())
        and all(x is not None for name, x in new_defaults.items() if name not in old_defaults)
    )


def recorded():
    lines = (line.partition("(") for line in RECORD.read_text("utf-8").splitlines())
    return {name: bracket + rest for name, bracket, rest in lines}


def broken(old, new):
    return [name for name in old if name not in new or not keeps_working(old[name], new[name])]
