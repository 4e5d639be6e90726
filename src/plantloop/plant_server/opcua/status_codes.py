"""Status codes, for one operation and for a whole request."""

from typing import TypeVar

from asyncua import ua
from asyncua.common.utils import ServiceError

from plantloop.core.signals import BadQuality

_Operation = TypeVar("_Operation")


def status(code: int) -> ua.StatusCode:
    """Return one of ``ua.StatusCodes`` as a result."""
    return ua.StatusCode(ua.UInt32(code))


BAD = {
    BadQuality.SENSOR_FAILURE: status(ua.StatusCodes.BadSensorFailure),
    BadQuality.NO_COMMUNICATION: status(ua.StatusCodes.BadNoCommunication),
    BadQuality.NOT_WIRED: status(ua.StatusCodes.BadNotConnected),
    BadQuality.NOT_SAMPLED: status(ua.StatusCodes.BadNoData),
}


def fault(code: int) -> ua.ServiceFault:
    """Return the reply to a request that has failed as a whole."""
    return ua.ServiceFault(ResponseHeader=ua.ResponseHeader(ServiceResult=status(code)))


def operations(listed: list[_Operation] | None) -> list[_Operation]:
    """Return a request's list of operations, or raise ServiceError if it is empty."""
    if not listed:
        raise ServiceError(ua.StatusCodes.BadNothingToDo)
    return listed
