"""The standard address space, with each node built when it is first asked for.

Building all six thousand takes most of a server's start, and a client looks at a few dozen.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, MutableMapping
from dataclasses import replace
from pathlib import Path

from asyncua import ua
from asyncua.server.address_space import AddressSpace, NodeData, NodeManagementService
from asyncua.server.internal_server import InternalServer

_HAS_TYPE = ua.NodeId(ua.Int32(ua.ObjectIds.HasTypeDefinition))

# The kind of reference, its target, and whether it is forward.
_Link = tuple[ua.NodeId, ua.NodeId, bool]


class StandardNodes(MutableMapping[ua.NodeId, NodeData]):
    """Takes asyncua's description of the nodes, and stands in for its dictionary of them."""

    def __init__(self) -> None:
        self._described: dict[ua.NodeId, ua.AddNodesItem] = {}
        self._links: defaultdict[ua.NodeId, list[_Link]] = defaultdict(list)
        self._built: dict[ua.NodeId, NodeData] = {}

    def add_nodes(self, items: Iterable[ua.AddNodesItem]) -> None:
        for item in items:
            node = item.RequestedNewNodeId
            parent = item.ParentNodeId
            self._described[node] = item
            if not parent.is_null():
                self._links[parent].append((item.ReferenceTypeId, node, True))
                self._links[node].append((item.ReferenceTypeId, parent, False))
            if not item.TypeDefinition.is_null():
                self._links[node].append((_HAS_TYPE, item.TypeDefinition, True))

    def add_references(self, items: Iterable[ua.AddReferencesItem]) -> None:
        for item in items:
            link = (item.ReferenceTypeId, item.TargetNodeId, bool(item.IsForward))
            self._links[item.SourceNodeId].append(link)

    def __getitem__(self, node: ua.NodeId) -> NodeData:
        if (data := self._built.get(node)) is None:
            data = self._build(self._described[node])
            self._built[node] = data
        return data

    def __setitem__(self, node: ua.NodeId, data: NodeData) -> None:
        self._built[node] = data

    def __delitem__(self, node: ua.NodeId) -> None:
        self._described.pop(node, None)
        self._built.pop(node, None)

    def __contains__(self, node: object) -> bool:
        return node in self._built or node in self._described

    def __iter__(self) -> Iterator[ua.NodeId]:
        return iter(self._described | self._built)

    def __len__(self) -> int:
        return len(self._described | self._built)

    def _build(self, item: ua.AddNodesItem) -> NodeData:
        scratch = AddressSpace()
        node = item.RequestedNewNodeId
        alone = replace(item, ParentNodeId=ua.NodeId(), TypeDefinition=ua.NodeId())
        list(NodeManagementService(scratch).try_add_nodes([alone], check=False))
        data: NodeData = scratch[node]
        data.references = [self._reference(*link) for link in dict.fromkeys(self._links[node])]
        return data

    def _reference(
        self, kind: ua.NodeId, node: ua.NodeId, forward: bool
    ) -> ua.ReferenceDescription:
        target = self._described[node]
        reference = ua.ReferenceDescription(kind, NodeClass=target.NodeClass)
        reference.NodeId = node
        reference.IsForward = forward
        reference.BrowseName = target.BrowseName
        reference.DisplayName = target.NodeAttributes.DisplayName
        reference.TypeDefinition = target.TypeDefinition
        return reference


def load_standard_nodes(space: AddressSpace) -> None:
    """Fill an empty address space."""
    # Imported late, as asyncua does: only a server needs it, and it is large.
    from asyncua.server.standard_address_space import standard_address_space_services as standard

    nodes = StandardNodes()
    standard.create_standard_address_space_Services(nodes)  # type: ignore[no-untyped-call]
    space._nodes = nodes  # type: ignore[assignment]


class LazyInternalServer(InternalServer):
    """asyncua's holder of the address space and the endpoints. It serves no client."""

    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        load_standard_nodes(self.aspace)

    async def stop(self) -> None:
        # The stock method waits for this task to wake from a sleep of one second.
        if self.time_task is not None:
            self.time_task.cancel()
            self.time_task = None
        await super().stop()
