"""The nodes under ``Plant``, as a view of the engine.

No value is stored in a node. A Read builds its values from the engine without yielding to the
event loop, so it cannot mix two samples, and a sample that nobody watches costs nothing here.
"""

from collections.abc import Callable, Sequence
from datetime import UTC
from functools import partial

from asyncua import Node, Server, ua
from asyncua.server.address_space import AttributeValue

from plantloop.plant_server.engine.core import Engine
from plantloop.plant_server.opcua import names
from plantloop.plant_server.opcua.units import engineering_units
from plantloop.plant_server.signals import Fault, Signal

_GOOD = ua.StatusCode()
_BAD = {
    Fault.SENSOR_FAILURE: ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure)),
    Fault.NO_COMMUNICATION: ua.StatusCode(ua.UInt32(ua.StatusCodes.BadNoCommunication)),
    Fault.NOT_WIRED: ua.StatusCode(ua.UInt32(ua.StatusCodes.BadNotConnected)),
}

_Getter = Callable[[], float | int | str | Fault]
_Arguments = Sequence[tuple[str, ua.VariantType]]


class AddressSpace:
    """Builds the nodes, answers reads, and tells subscribers of changes.

    Attributes:
        writable: The tag behind each node that a client may write.
    """

    def __init__(self, server: Server, engine: Engine) -> None:
        self.writable: dict[ua.NodeId, str] = {}
        self._server = server
        self._engine = engine
        self._namespace = 0
        self._variables: list[tuple[AttributeValue, Callable[[], ua.DataValue]]] = []
        self._position = (0, 0)
        self._timestamp = ua.DateTime.now(UTC)

    async def build(self, namespace: int) -> None:
        self._namespace = namespace
        engine, process = self._engine, self._engine.process
        plant = await self._server.nodes.objects.add_object(*self._identity(names.PLANT))
        for kind, name in names.FOLDERS.items():
            folder = await plant.add_folder(*self._identity(name))
            for signal in engine.plan.signals:
                if signal.kind == kind:
                    await self._add_signal(folder, f"{name}.{signal.tag}", signal)

        kinds = ua.VariantType
        status = await plant.add_folder(*self._identity("Plant.Status"))
        await self._add_variable(status, names.REASON, kinds.String, lambda: engine.reason)
        await self._add_variable(status, names.STATE, kinds.String, lambda: engine.state)
        clock = await plant.add_folder(*self._identity("Plant.Clock"))
        await self._add_variable(clock, names.TIME, kinds.Double, lambda: process.time)
        await self._add_variable(clock, names.BATCH, kinds.UInt32, lambda: process.batch)
        # Last, so that a subscriber who is told of a new sample has been told of its values.
        await self._add_variable(clock, names.SAMPLE, kinds.UInt32, lambda: process.sample % 2**32)

        await self._add_method(plant, names.STEP, [], [("Sample", kinds.UInt32)])
        await self._add_method(plant, names.RESET, [], [])
        await self._add_method(
            plant, names.EXCHANGE, [("Request", kinds.ByteString)], [("Response", kinds.ByteString)]
        )
        await self.refresh()

    async def refresh(self) -> None:
        """Call after the engine has changed: stamps a new sample, and notifies subscribers."""
        position = (self._engine.process.batch, self._engine.process.sample)
        if position != self._position:
            self._position, self._timestamp = position, ua.DateTime.now(UTC)
        watched = [(each, read()) for each, read in self._variables if each.datachange_callbacks]
        for attribute, value in watched:
            # Each monitored item drops a value that has not changed.
            for handle, notify in list(attribute.datachange_callbacks.items()):
                if handle in attribute.datachange_callbacks:
                    await notify(handle, value)

    def _identity(self, name: str) -> tuple[ua.NodeId, ua.QualifiedName]:
        browse_name = ua.QualifiedName(name.rpartition(".")[2], self._namespace)
        return names.node_id(name, self._namespace), browse_name

    async def _add_signal(self, folder: Node, name: str, signal: Signal) -> None:
        process, tag = self._engine.process, signal.tag
        getter: _Getter = partial(process.value, tag)
        if signal.kind == "measurement":
            getter = partial(process.reading, tag)
        node = await self._add_variable(folder, name, ua.VariantType.Double, getter)
        if signal.kind != "measurement":
            await node.set_writable()
            self.writable[node.nodeid] = tag

        has_type = ua.ObjectIds.HasTypeDefinition
        await node.delete_reference(
            ua.ObjectIds.BaseDataVariableType, has_type, bidirectional=False
        )
        await node.add_reference(ua.ObjectIds.AnalogItemType, has_type, bidirectional=False)
        low, high = (ua.Double(limit) for limit in signal.range)
        for label, value, data_type in (
            ("EURange", ua.Range(low, high), ua.ObjectIds.Range),
            ("EngineeringUnits", engineering_units(signal.unit), ua.ObjectIds.EUInformation),
        ):
            node_id = names.node_id(f"{name}.{label}", self._namespace)
            await node.add_property(node_id, ua.QualifiedName(label, 0), value, datatype=data_type)

    async def _add_variable(
        self, parent: Node, name: str, kind: ua.VariantType, getter: _Getter
    ) -> Node:
        def read(*_: object) -> ua.DataValue:
            value = getter()
            bad = _BAD[value] if isinstance(value, Fault) else None
            return ua.DataValue(
                ua.Variant() if bad is not None else ua.Variant(value, kind),
                _GOOD if bad is None else bad,
                SourceTimestamp=self._timestamp,
                ServerTimestamp=ua.DateTime.now(UTC),
            )

        node = await parent.add_variable(*self._identity(name), ua.get_default_value(kind), kind)
        self._server.set_attribute_value_callback(node.nodeid, read)
        attributes = self._server.iserver.aspace[node.nodeid].attributes
        self._variables.append((attributes[ua.AttributeIds.Value], read))
        return node

    async def _add_method(
        self, plant: Node, name: str, inputs: _Arguments, outputs: _Arguments
    ) -> None:
        def arguments(declared: _Arguments) -> list[ua.Argument]:
            return [
                ua.Argument(ua.String(label), ua.NodeId(ua.Int32(kind.value)), ua.Int32(-1))
                for label, kind in declared
            ]

        # No callback: the session carries out these methods itself, since it knows the caller.
        await plant.add_method(*self._identity(name), None, arguments(inputs), arguments(outputs))
