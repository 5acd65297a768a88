"""Lists what the installed version offers to users' programs, a line for each thing.

python tests/offered_names.py
"""

import inspect
import re
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import typer.main

import monitor
import morcgp
from monitor.cli.app import app
from monitor.config import Config
from monitor.store.tables import metadata

PACKAGES = monitor, morcgp


def offered_names():
    return sorted({*commands(), *config_keys(Config), *columns(), *routes(), *python_names()})


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for each in command.params for flag in each.opts + each.secondary_opts]
        yield f"command {name}"
        yield from (f"command {name} {flag}" for flag in flags if flag.startswith("-"))


def config_keys(section, prefix=""):
    for key, field in section.model_fields.items():
        if hasattr(field.annotation, "model_fields"):
            yield from config_keys(field.annotation, f"{prefix}{key}.")
        else:
            yield f"config {prefix}{key}"


def columns():
    return (f"column {column}" for table in metadata.tables.values() for column in table.columns)


def routes():
    for path in Path(monitor.__file__).parent.glob("web/*.py"):
        for route in re.findall(
            r'(?:get|post|route|add_url_rule)\(\s*"(/[^"]*)"', path.read_text()
        ):
            yield f"route {re.sub('<[^>]*>', '*', route)}"


def python_names():
    """The names in each `__all__`, and the members and the arguments that they have."""
    for package in PACKAGES:
        inner = [each.name for each in walk_packages(package.__path__, f"{package.__name__}.")]
        # The migrations can be imported only by Alembic.
        for module in [package.__name__, *(name for name in inner if "migrations." not in name)]:
            for name in getattr(import_module(module), "__all__", ()):
                value = getattr(import_module(module), name)
                yield from with_arguments(f"python {module}.{name}", value)
                for member in own_members(value):
                    path = f"python {module}.{name}.{member}"
                    yield from with_arguments(path, getattr(value, member, None))


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith(("monitor", "morcgp"))


def own_members(value):
    """A class's public members, without those that it inherits from other libraries."""
    bases = filter(is_ours, value.__mro__) if inspect.isclass(value) else ()
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return [name for name in names if not name.startswith(("_", "model_"))]


def with_arguments(path, value):
    """An argument has its position after its name, unless it can only be given by name."""
    yield path
    function = value.__init__ if inspect.isclass(value) and is_ours(value.__init__) else value
    if is_ours(function) and (inspect.isroutine(function) or hasattr(function, "_fields")):
        for position, argument in enumerate(inspect.signature(value).parameters.values()):
            if argument.name != "self":
                yield f"{path}({argument.name})"
                if argument.kind == argument.POSITIONAL_OR_KEYWORD:
                    yield f"{path}({argument.name}) at {position}"


if __name__ == "__main__":
    print(*offered_names(), sep="\n")
