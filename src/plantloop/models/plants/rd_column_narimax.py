"""Table 3 of Çağatay and Karacan, Turkish Journal of Engineering 6(1), 40-53 (2022)."""

from types import MappingProxyType

from plantloop.models.plants import _printed_column as printed


class PrintedNarimaxColumn(printed.PrintedColumn):
    """The column paper's printed NARIMAX model: it never settles, and serves to replay Table 8."""

    exponents = MappingProxyType({printed.FLOW: 8, printed.DUTY: 4})

    def channels(self) -> printed.Channels:
        return {
            (printed.REACTION, printed.FLOW): (
                (1, -0.9572, -0.0279, 0.0143, -0.0293),
                (-0.2219e-6, 0.6929e-6, -0.4685e-6),
            ),
            (printed.REBOILER, printed.FLOW): (
                (1, -0.8929, -0.1112, 0.0119, -0.0308, 0.0231),
                (-0.0144e-6, 0.3466e-6, -0.4639e-6, 0.1291e-6),
            ),
            (printed.REACTION, printed.DUTY): (
                (1, -0.9933, -0.0064, -0.0003),
                (-0.0455e-11, 0.1221e-11, -0.0754e-11),
            ),
            (printed.REBOILER, printed.DUTY): (
                (1, -0.9915, -0.0270, 0.0186),
                (0.1414e-12, -0.5421e-12, 0.4637e-12),
            ),
        }
