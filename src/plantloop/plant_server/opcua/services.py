"""Checks clients' writes and method calls, and turns the engine's refusals into status codes."""

from collections.abc import Mapping

from asyncua import ua
from asyncua.server.address_space import AddressSpace
from pydantic import ValidationError

from plantloop.plant_server.engine.core import Engine, OutOfRangeError, OwnedError, RefusedError
from plantloop.plant_server.opcua import link, names
from plantloop.plant_server.opcua.exchange import Exchange
from plantloop.plant_server.opcua.pacer import Pacer, now

_Codes = ua.StatusCodes
# The standard numbers its numeric types in a row: the eight integers, Float and Double.
_NUMERIC = range(ua.VariantType.SByte.value, ua.VariantType.Double.value + 1)
_ARGUMENT_COUNTS = {names.STEP: 0, names.RESET: 0, names.EXCHANGE: 1}


class PlantServices:
    """Everything by which a client can change the plant."""

    def __init__(
        self,
        engine: Engine,
        pacer: Pacer,
        namespace: int,
        writable: Mapping[ua.NodeId, str],
        nodes: AddressSpace,
    ) -> None:
        self._engine = engine
        self._pacer = pacer
        self._writable = writable
        self._nodes = nodes
        self._exchange = Exchange(engine, pacer)
        self._plant = names.node_id(names.PLANT, namespace)
        self._methods = {names.node_id(name, namespace): name for name in _ARGUMENT_COUNTS}

    async def write(self, items: list[ua.WriteValue]) -> list[ua.StatusCode]:
        results = [_status(self._write(item)) for item in items]
        await self._pacer.settle()
        return results

    async def call(self, request: ua.CallMethodRequest, caller: object) -> ua.CallMethodResult:
        method = self._methods.get(request.MethodId)
        if method is None or request.ObjectId != self._plant:
            known = request.ObjectId in self._nodes
            return _refusal(_Codes.BadMethodInvalid if known else _Codes.BadNodeIdUnknown)
        arguments = request.InputArguments or []
        if len(arguments) > _ARGUMENT_COUNTS[method]:
            return _refusal(_Codes.BadTooManyArguments)
        if len(arguments) < _ARGUMENT_COUNTS[method]:
            return _refusal(_Codes.BadArgumentsMissing)
        if method == names.EXCHANGE:
            return await self._call_exchange(arguments[0], caller)
        try:
            if method == names.RESET:
                self._engine.reset()
                return ua.CallMethodResult()
            sample = ua.Variant(self._engine.step(now()) % 2**32, ua.VariantType.UInt32)
            if self._engine.error is not None:
                return _refusal(_Codes.BadDeviceFailure)
            return ua.CallMethodResult(OutputArguments=[sample])
        except RefusedError:
            return _refusal(_Codes.BadInvalidState)
        finally:
            await self._pacer.settle()

    async def hang_up(self, caller: object) -> None:
        await self._exchange.hang_up(caller)

    async def _call_exchange(self, argument: ua.Variant, caller: object) -> ua.CallMethodResult:
        try:
            request = link.decode_request(argument.Value)
        except ValidationError:
            return _refusal(_Codes.BadInvalidArgument)
        response = link.encode_response(await self._exchange.handle(request, caller))
        return ua.CallMethodResult(
            OutputArguments=[ua.Variant(response, ua.VariantType.ByteString)]
        )

    def _write(self, item: ua.WriteValue) -> int:
        tag = self._writable.get(item.NodeId)
        if tag is None or item.AttributeId != ua.AttributeIds.Value:
            return _Codes.BadNotWritable if item.NodeId in self._nodes else _Codes.BadNodeIdUnknown
        if item.IndexRange:
            return _Codes.BadWriteNotSupported
        if item.Value.StatusCode is not None and not item.Value.StatusCode.is_good():
            return _Codes.BadWriteNotSupported
        variant = item.Value.Value
        if variant is None or variant.VariantType.value not in _NUMERIC or variant.is_array:
            return _Codes.BadTypeMismatch
        try:
            self._engine.write(tag, float(variant.Value))
        except OutOfRangeError:
            return _Codes.BadOutOfRange
        except OwnedError:
            return _Codes.BadUserAccessDenied
        except RefusedError:
            return _Codes.BadInvalidState
        return _Codes.Good


def _status(code: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(code))


def _refusal(code: int) -> ua.CallMethodResult:
    return ua.CallMethodResult(StatusCode=_status(code))
