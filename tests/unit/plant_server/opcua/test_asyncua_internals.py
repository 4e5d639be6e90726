"""An upgrade of asyncua must not silently remove what plantloop overrides, reads or sets."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest
from asyncua import Server
from asyncua.client.ua_client import UASocketProtocol
from asyncua.server.address_space import AttributeValue

import plantloop

PACKAGE = Path(plantloop.__file__).parent


@pytest.fixture(scope="module")
def sources():
    """Each module that imports asyncua, by name."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if "from asyncua" in text or "import asyncua" in text:
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            found[name] = ast.parse(text)
    return found


@pytest.fixture(scope="module")
def internals():
    """Objects of asyncua, each with its private attributes that are used and those that are set."""
    server, protocol = Server(), UASocketProtocol()
    connection = protocol._connection
    sizes = ["max_recv_buffer", "max_send_buffer", "max_message_size", "max_chunk_count"]
    return [
        (server, ["_policies", "_setup_server_nodes", "product_uri", "application_type"]),
        (server.iserver, ["time_task", "certificate", "private_key"]),
        (server.iserver.aspace, ["_nodes"]),
        (AttributeValue(None), ["datachange_callbacks"]),
        (protocol, ["_connection", "timeout", "transport"]),
        (connection, ["_limits", "_incoming_size"]),
        (connection._limits, sizes),
    ]


def test_each_method_of_a_subclass_overrides_one_with_the_same_parameters(sources):
    checked = []
    for name in sources:
        for _, ours in inspect.getmembers(importlib.import_module(name), inspect.isclass):
            base = ours.__mro__[1] if ours.__module__ == name else object
            if not base.__module__.startswith("asyncua"):
                continue
            for method, function in vars(ours).items():
                if inspect.isfunction(function):
                    theirs = getattr(base, method)
                    assert shape(function) == shape(theirs), f"{ours.__name__}.{method}"
                    checked.append(method)
    assert {"send_hello", "load_standard_address_space", "read", "stop"} <= set(checked)


def shape(function):
    return list(inspect.signature(function).parameters), inspect.iscoroutinefunction(function)


def test_each_internal_attribute_exists(internals):
    missing = [name for owner, names in internals for name in names if not hasattr(owner, name)]
    assert missing == []


def test_no_private_attribute_is_used_that_is_not_checked(sources, internals):
    used, own = set(), set(dir(tuple)) | {"_replace", "_asdict", "_fields"}
    for tree in sources.values():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                holder = ast.unparse(node.value)
                # `other` is a second object of the class itself.
                if holder not in ("self", "other", "cls") and not node.attr.startswith("__"):
                    used.add(node.attr)
    listed = {name for _, names in internals for name in names if name.startswith("_")}
    assert used - own == listed


def test_only_the_stack_subclasses_asyncuas_server_internals():
    """An import contract cannot say this: import-linter does not look into an external package."""
    subclasses = {}
    for path in PACKAGE.rglob("*.py"):
        # A subclass of one of our subclasses would have to import it from the stack.
        if any(word in path.read_text(encoding="utf-8") for word in ("asyncua", "opcua.stack")):
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            for _, ours in inspect.getmembers(importlib.import_module(name), inspect.isclass):
                bases = [base.__module__ for base in ours.__mro__]
                if ours.__module__ == name and any(map(is_server_internal, bases)):
                    subclasses[ours.__name__] = name.rpartition(".")[0]
    assert "LazyInternalServer" in subclasses
    assert set(subclasses.values()) == {"plantloop.plant_server.opcua.stack"}, subclasses


def is_server_internal(module):
    return module.startswith(("asyncua.server", "asyncua.common"))
