"""Browse, BrowseNext and TranslateBrowsePathsToNodeIds (OPC UA part 4, 5.8)."""

import asyncio
import secrets
from collections.abc import Iterator
from typing import NamedTuple, cast

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.address_space import AddressSpace

from plantloop.plant_server.opcua.status_codes import operations, status
from plantloop.protocol import limits

_Codes = ua.StatusCodes
_Direction = ua.BrowseDirection
_HAS_SUBTYPE = ua.NodeId(ua.Int32(ua.ObjectIds.HasSubtype))
_REFERENCES = ua.NodeId(ua.Int32(ua.ObjectIds.References))
# The fields of a reference, in the order of their bits in a ResultMask.
_FIELDS = "ReferenceTypeId", "IsForward", "NodeClass", "BrowseName", "DisplayName", "TypeDefinition"
_WHOLE_PATH = ua.Index(2**32 - 1)


class _PendingReferences(NamedTuple):
    references: list[ua.ReferenceDescription]
    page_size: int
    result_mask: int


class NodeBrowser:
    """One session's view services and continuation points.

    Each service yields to the event loop between nodes, so that the clock is not kept waiting.
    """

    def __init__(self, nodes: AddressSpace) -> None:
        self._nodes = nodes
        self._points: dict[bytes, _PendingReferences] = {}
        self._subtypes: dict[ua.NodeId, set[ua.NodeId]] = {}

    async def browse(self, request: ua.BrowseParameters) -> list[ua.BrowseResult]:
        """Return the first page of each node's references."""
        if not request.View.ViewId.is_null():
            raise ServiceError(_Codes.BadViewIdUnknown)
        results = []
        for asked in operations(request.NodesToBrowse):
            results.append(self._browse(asked, request.RequestedMaxReferencesPerNode))
            await asyncio.sleep(0)
        return results

    async def browse_next(self, request: ua.BrowseNextParameters) -> list[ua.BrowseResult]:
        """Return the next page for each continuation point, which is then used up."""
        results = []
        pending = [self._points.pop(each, None) for each in operations(request.ContinuationPoints)]
        for rest in pending:
            if rest is None:
                results.append(ua.BrowseResult(status(_Codes.BadContinuationPointInvalid)))
            elif request.ReleaseContinuationPoints:
                results.append(ua.BrowseResult())
            else:
                results.append(self._page(rest))
            await asyncio.sleep(0)
        return results

    async def translate(self, paths: list[ua.BrowsePath]) -> list[ua.BrowsePathResult]:
        """Return the nodes at the end of each path."""
        results = []
        for path in operations(paths):
            results.append(self._translate(path))
            await asyncio.sleep(0)
        return results

    def _browse(self, asked: ua.BrowseDescription, page_size: int) -> ua.BrowseResult:
        kind = asked.ReferenceTypeId
        if asked.NodeId not in self._nodes:
            return ua.BrowseResult(status(_Codes.BadNodeIdUnknown))
        if asked.BrowseDirection == _Direction.Invalid:
            return ua.BrowseResult(status(_Codes.BadBrowseDirectionInvalid))
        if not kind.is_null() and kind not in self._with_subtypes(_REFERENCES):
            return ua.BrowseResult(status(_Codes.BadReferenceTypeIdInvalid))
        found = [
            each
            for each in self._follow(asked.NodeId, asked.BrowseDirection, asked)
            if not asked.NodeClassMask or asked.NodeClassMask & each.NodeClass
        ]
        return self._page(_PendingReferences(found, page_size or len(found), asked.ResultMask))

    def _page(self, rest: _PendingReferences) -> ua.BrowseResult:
        fields = [name for bit, name in enumerate(_FIELDS) if rest.result_mask >> bit & 1]
        result = ua.BrowseResult()
        for reference in rest.references[: rest.page_size]:
            shown = {name: getattr(reference, name) for name in fields}
            result.References.append(ua.ReferenceDescription(NodeId=reference.NodeId, **shown))
        if later := rest.references[rest.page_size :]:
            result.ContinuationPoint = ua.ByteString(secrets.token_bytes(8))
            self._points[result.ContinuationPoint] = rest._replace(references=later)
            # No request has more nodes than this, so the oldest point is from an earlier request.
            if len(self._points) > limits.MAX_SLOW_NODES:
                del self._points[next(iter(self._points))]
        return result

    def _translate(self, path: ua.BrowsePath) -> ua.BrowsePathResult:
        steps = path.RelativePath.Elements
        if path.StartingNode not in self._nodes:
            return ua.BrowsePathResult(status(_Codes.BadNodeIdUnknown))
        if not steps:
            return ua.BrowsePathResult(status(_Codes.BadNothingToDo))
        if len(steps) > limits.MAX_PATH_STEPS:
            return ua.BrowsePathResult(status(_Codes.BadQueryTooComplex))
        if not all(step.TargetName.Name for step in steps):
            return ua.BrowsePathResult(status(_Codes.BadBrowseNameInvalid))
        reached = {path.StartingNode: None}
        for step in steps:
            direction = _Direction.Inverse if step.IsInverse else _Direction.Forward
            reached = {
                each.NodeId: None
                for node in reached
                for each in self._follow(node, direction, step)
                if each.BrowseName == step.TargetName
            }
        targets = [ua.BrowsePathTarget(cast(ua.ExpandedNodeId, n), _WHOLE_PATH) for n in reached]
        return ua.BrowsePathResult(status(_Codes.Good if targets else _Codes.BadNoMatch), targets)

    def _follow(
        self,
        node: ua.NodeId,
        direction: ua.BrowseDirection,
        asked: ua.BrowseDescription | ua.RelativePathElement,
    ) -> Iterator[ua.ReferenceDescription]:
        kinds = {asked.ReferenceTypeId}
        if asked.ReferenceTypeId.is_null():
            kinds = self._with_subtypes(_REFERENCES)
        elif asked.IncludeSubtypes and asked.ReferenceTypeId in self._with_subtypes(_REFERENCES):
            kinds = self._with_subtypes(asked.ReferenceTypeId)
        unwanted = {_Direction.Forward: False, _Direction.Inverse: True}.get(direction)
        for each in self._nodes[node].references:
            if each.IsForward != unwanted and each.ReferenceTypeId in kinds:
                yield each

    def _with_subtypes(self, kind: ua.NodeId) -> set[ua.NodeId]:
        if kind not in self._subtypes:
            found = {kind}
            for each in self._nodes[kind].references:
                if each.IsForward and each.ReferenceTypeId == _HAS_SUBTYPE:
                    found |= self._with_subtypes(each.NodeId)
            self._subtypes[kind] = found
        return self._subtypes[kind]
