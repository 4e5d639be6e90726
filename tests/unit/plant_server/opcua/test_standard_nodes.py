import pytest
from asyncua.server.address_space import AddressSpace, NodeManagementService
from asyncua.server.standard_address_space.standard_address_space import fill_address_space

from plantloop.plant_server.opcua.stack.standard_nodes import load_standard_nodes


def content(node):
    attributes = {key: each.value.Value for key, each in node.attributes.items()}
    references = {
        (each.ReferenceTypeId, each.NodeId, each.IsForward): each for each in node.references
    }
    assert len(references) == len(node.references)
    return attributes, {
        key: (each.BrowseName, each.DisplayName, each.TypeDefinition)
        for key, each in references.items()
    }


@pytest.mark.study
def test_every_node_is_as_asyncua_builds_it():
    stock, lazy = AddressSpace(), AddressSpace()
    fill_address_space(NodeManagementService(stock))
    load_standard_nodes(lazy)
    assert set(lazy.keys()) == set(stock.keys())
    for node in stock.keys():  # noqa: SIM118 - it cannot be iterated
        assert content(lazy[node]) == content(stock[node]), node
