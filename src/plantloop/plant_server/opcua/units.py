"""Engineering units as OPC UA describes them (OPC 10000-8, EUInformation)."""

from asyncua import ua

_NAMESPACE = "http://www.opcfoundation.org/UA/units/un/cefact"

# UNECE Recommendation 20 codes.
_CODES = {
    "degC": "CEL",
    "°C": "CEL",
    "K": "KEL",
    "W": "WTT",
    "%": "P1",
    "ml/min": "41",
    "m³/s": "MQS",
    "kg/s": "KGS",
    "mol/L": "C38",
    "kmol/m³": "B46",
    "s": "SEC",
}


def engineering_units(unit: str) -> ua.EUInformation:
    """Describe a unit. Its id is its code's ASCII bytes as one number, or -1 without a code."""
    code = _CODES.get(unit)
    return ua.EUInformation(
        NamespaceUri=ua.String(_NAMESPACE),
        UnitId=ua.Int32(int.from_bytes(code.encode(), "big") if code else -1),
        DisplayName=ua.LocalizedText(unit),
        Description=ua.LocalizedText(unit),
    )
