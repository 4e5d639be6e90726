"""Engineering units as OPC UA describes them (OPC 10000-8, EUInformation)."""

from asyncua import ua

from plantloop.core.units import find_unit

_NAMESPACE = "http://www.opcfoundation.org/UA/units/un/cefact"


def engineering_units(unit: str) -> ua.EUInformation:
    """Describe a unit. Its id is its code's ASCII bytes as one number, or -1 without a code."""
    known = find_unit(unit)
    return ua.EUInformation(
        NamespaceUri=ua.String(_NAMESPACE),
        UnitId=ua.Int32(int.from_bytes(known.code.encode(), "big") if known else -1),
        DisplayName=ua.LocalizedText(unit),
        Description=ua.LocalizedText(unit),
    )
