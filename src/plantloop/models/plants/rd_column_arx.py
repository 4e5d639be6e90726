"""Table 5 of Çağatay and Karacan, Turkish Journal of Engineering 6(1), 40-53 (2022)."""

from types import MappingProxyType

from plantloop.core.settings import Settings
from plantloop.models.plants import _printed_column as printed


class ArxParameters(Settings):
    """The adjustable part of the printed model.

    Attributes:
        b11_offset: Added to each coefficient from flow to reaction temperature, K per ml/min.
            They are printed with two digits, and with 0 the paper's own PID tunings are unstable.
            The default is within their rounding.
    """

    b11_offset: float = 3e-5


class PrintedArxColumn(printed.PrintedColumn):
    """The column paper's printed ARX model: it never settles, and serves to replay Table 8."""

    Parameters = ArxParameters
    parameters: ArxParameters
    exponents = MappingProxyType({printed.FLOW: 1, printed.DUTY: 1})

    def channels(self) -> printed.Channels:
        return {
            (printed.REACTION, printed.FLOW): (
                (1, -0.4059, -0.2698, -0.1929, -0.1314),
                [b + self.parameters.b11_offset for b in (-0.0018, 0.0040, -0.0024)],
            ),
            (printed.REBOILER, printed.FLOW): (
                (1, -0.4981, -0.3018, -0.1489, -0.0821, 0.0308),
                (-0.0347e-3, 0.0164e-3, -0.3535e-3, 0.2235e-3),
            ),
            (printed.REACTION, printed.DUTY): (
                (1, -0.4412, -0.3055, -0.2533),
                (-0.0816e-4, 0.1540e-4, -0.0679e-4),
            ),
            (printed.REBOILER, printed.DUTY): (
                (1, -0.4491, -0.3439, -0.2070),
                (0.4864e-4, -0.3771e-4, -0.1044e-4),
            ),
        }
