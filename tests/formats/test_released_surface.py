"""Everything that a release offered to programs is still there.

``released-surface.txt`` lists it, one fact to a line, and may only grow. At a release, add the
lines that this file prints when it is run as a script.
"""

import dataclasses
import importlib
import inspect
import pickle
import re
import sqlite3
import tempfile
import tomllib
import typing
from contextlib import closing
from pathlib import Path

import pydantic
import pytest
import typer
from asyncua import ua
from asyncua.sync import Client

import plantloop
from plantloop import Law, Plant, testing
from plantloop.cli.main import app
from plantloop.configs import shipped_scenarios
from plantloop.controllers import laws
from plantloop.core.plugins import shipped_class, shipped_names
from plantloop.experiments.studies.catalogue import study_names
from plantloop.models import plants
from plantloop.models.identified import shipped_models
from plantloop.protocol.exchange import Request, Response
from plantloop.scenario.schema import ScenarioFile

from support.scenarios import shipped
from support.servers import served

LISTING = Path(__file__).with_name("released-surface.txt")
MODULES_IN_THE_MANUAL = {
    "plantloop.errors": ["PlantloopError", "InputError", "ScenarioError", "LinkError"],
    "plantloop.studies.catalogue": ["run_study", "find_study", "study_names"],
    "plantloop.controllers.explicit.mpqp": None,
}


def commands(command=None, path="plantloop"):
    command = command or typer.main.get_command(app)
    yield f"command {path}"
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for parameter in command.params:
        if parameter in arguments:
            yield f"argument {path} {arguments.index(parameter)}"
        else:
            yield from (f"flag {path} {flag}" for flag in parameter.opts + parameter.secondary_opts)
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{path} {name}")


def arguments_of(function, path):
    for index, each in enumerate(inspect.signature(function).parameters.values()):
        place = f" at {index}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        yield f"python {path}({each.name}){place}"
        if each.default is not each.empty:
            yield f"python {path}({each.name}) is optional"


def members_of(item, path):
    yield f"python {path}"
    if inspect.isfunction(item):
        yield from arguments_of(item, path)
    elif inspect.isclass(item):
        for base in item.__mro__:
            if not base.__module__.startswith("plantloop"):
                continue
            names = {*vars(base), *inspect.get_annotations(base)}
            for name in names - set(dir(pydantic.BaseModel)) | names & {"__init__"}:
                if name == "__init__" or not name.startswith("_"):
                    member = inspect.getattr_static(item, name, None)
                    yield from members_of(
                        member if inspect.isfunction(member) else None, f"{path}.{name}"
                    )


def python_names():
    for module in (plantloop, testing):
        for name in module.__all__:
            yield from members_of(getattr(module, name), f"{module.__name__}.{name}")


def keys_of(annotation, path, seen=()):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        fields = {} if annotation in seen else annotation.model_fields
        for name, field in fields.items():
            key = f"{path}.{field.alias or name}"
            yield f"key {key}"
            yield from keys_of(field.annotation, key, (*seen, annotation))
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"key {path} = {choice}" for choice in typing.get_args(annotation))
    else:
        for part in typing.get_args(annotation):
            yield from keys_of(part, path, seen)


def shipped_things():
    yield from keys_of(ScenarioFile, "scenario")
    yield from (f"scenario {name}" for name in shipped_scenarios())
    yield from (f"model {name}" for name in shipped_models())
    yield from (f"study {name}" for name in study_names())
    for kind, package, base, table in (
        ("law", laws, Law, "Settings"),
        ("plant", plants, Plant, "Parameters"),
    ):
        for name in shipped_names(package):
            yield f"{kind} {name}"
            yield from keys_of(getattr(shipped_class(package, name, base), table), f"{kind}.{name}")


def exchange_messages():
    for message in (*typing.get_args(Request), *typing.get_args(Response)):
        fields = {each.name: each.default for each in dataclasses.fields(message)}
        yield from (f"exchange {fields['type']}.{name}" for name in fields)


def nodes_and_tables(folder):
    def walk(node):
        for child in node.get_children():
            if child.nodeid.NamespaceIndex and child.nodeid.NodeIdType == ua.NodeIdType.String:
                yield f"node {child.nodeid.to_string()}"
                yield from walk(child)

    scenario = shipped(plant={"model": "rd_column", "twin": True}, clock={"speed": 1})
    with served(folder, scenario) as server, Client(server.endpoint, timeout=30) as client:
        yield from walk(client.nodes.objects)
    with closing(sqlite3.connect(folder / "run" / "run.sqlite")) as record:
        for (table,) in record.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
            columns = record.execute("SELECT name FROM pragma_table_info(?)", [table])
            yield from (f"column {table}.{name}" for (name,) in columns)


def routes():
    for path in (Path(plantloop.__file__).parent / "dashboard").glob("*.py"):
        source = path.read_text(encoding="utf-8")
        yield from (f"route {route}" for route in re.findall(r'"(/_[a-z]+)"', source))


def imports():
    """Yield what users may import by its module: what the manual names, and the shipped classes."""
    modules = dict(MODULES_IN_THE_MANUAL)
    for package in (laws, plants):
        modules |= dict.fromkeys(f"{package.__name__}.{name}" for name in shipped_names(package))
    for path, names in modules.items():
        module = importlib.import_module(path)
        own = vars(module).items()
        public = [
            name for name, item in own if getattr(item, "__module__", None) == module.__name__
        ]
        yield from (f"import {path} {name}" for name in names or public if name[0] != "_")


def surface(folder):
    parts = (commands, python_names, shipped_things, exchange_messages, routes, imports)
    return {line for part in parts for line in part()} | set(nodes_and_tables(folder))


def released():
    return LISTING.read_text(encoding="utf-8").splitlines()


def test_nothing_that_was_released_is_gone(tmp_path):
    lines = {line for line in released() if not line.startswith("import ")}
    assert sorted(lines - surface(tmp_path)) == []


def test_every_released_module_path_still_imports():
    wanted = [line.split()[1:] for line in released() if line.startswith("import ")]
    assert wanted
    assert [each for each in wanted if not hasattr(importlib.import_module(each[0]), each[1])] == []


def test_an_old_module_path_gives_the_same_classes():
    old = importlib.import_module("plantloop.plant_server.models.rd_column")
    assert old.ReactiveDistillationColumn is shipped_class(plants, "rd_column", Plant)
    assert plantloop.errors.InputError is plantloop.InputError
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("plantloop.plant_server.models.no_such_plant")


def test_the_classes_that_an_old_pickled_result_names_are_found():
    result = plantloop.simulate(shipped(clock={"duration": 20}))
    assert pickle.loads(b"cplantloop.simulation.result\nResult\n.") is type(result)
    event = pickle.loads(b"cplantloop.plant_server.engine.journal\nEvent\n.")
    assert event is type(result.events[0])


def test_a_shipped_class_is_stored_by_its_name_and_read_by_its_old_path(tmp_path):
    column = shipped_class(plants, "rd_column", Plant)
    scenario = shipped(plant={"model": column}, clock={"duration": 20})
    scenario["controllers"][0]["law"] = shipped_class(laws, "pid", Law)
    first = plantloop.simulate(scenario, out=tmp_path / "run")
    stored = tomllib.loads((tmp_path / "run" / "scenario.toml").read_text(encoding="utf-8"))
    assert (stored["plant"]["model"], stored["controllers"][0]["law"]) == ("rd_column", "pid")
    stored["plant"]["model"] = "plantloop.plant_server.models.rd_column:ReactiveDistillationColumn"
    stored["controllers"][0]["law"] = "plantloop.controllers.laws.pid:Pid"
    assert list(plantloop.simulate(stored)["feed_flow"]) == list(first["feed_flow"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(sorted(surface(Path(scratch)))))  # noqa: T201
