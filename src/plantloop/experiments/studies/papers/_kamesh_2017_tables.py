"""Tables II to IV of Kamesh and Rani (2017) as printed, and the disturbances of Table IV."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

# Tables II and III, RMSOD and then NRMSID: summer batches 1 to 5 and their mean, winter likewise,
# and the overall mean.
PRINTED = {
    ("ann_ekfmpc", "A"): (
        "0.0899 0.0762 0.0806 0.0723 0.0951 0.0828 "
        "0.2680 0.2655 0.2041 0.3540 0.3247 0.2834 0.1831",
        "0.0921 0.0858 0.0919 0.0999 0.1205 0.0980 "
        "0.1806 0.1735 0.1676 0.1701 0.1652 0.1714 0.1347",
    ),
    ("ann_mpc", "A"): (
        "0.9618 0.8738 0.8087 0.7953 0.7324 0.8344 "
        "0.8478 0.8012 0.7229 0.7025 0.6294 0.7407 0.7875",
        "0.2879 0.2266 0.1898 0.2526 0.2039 0.2326 "
        "0.2040 0.3158 0.2748 0.2534 0.2211 0.2538 0.2432",
    ),
    ("ann_ekfmpc", "B"): (
        "0.1115 0.1093 0.1224 0.1130 0.0985 0.1109 "
        "0.6081 0.4960 0.4834 0.4898 0.4746 0.5103 0.3106",
        "0.1084 0.1163 0.1653 0.1438 0.1437 0.1355 "
        "0.2388 0.2357 0.2390 0.2756 0.2747 0.2527 0.1941",
    ),
    ("ann_mpc", "B"): (
        "1.1632 1.1202 1.2614 1.1640 0.7775 1.0972 "
        "0.7588 0.7402 0.5798 0.4290 0.9979 0.7011 0.8992",
        "0.3535 0.2290 0.2407 0.3208 0.3145 0.2917 "
        "0.2849 0.3693 0.3743 0.3874 0.3228 0.3477 0.3197",
    ),
}


class PrintedDisturbance(NamedTuple):
    """A row of Table IV: what it prints (RMSOD and NRMSID of A, then of B), and what we change."""

    printed: str
    events: Sequence[Mapping[str, Any]] = ()
    parameters: Mapping[str, float] = {}


def _impurity(factor: float) -> list[dict[str, Any]]:
    return [{"at": 0, "disturbances": {"impurity_factor": factor}}]


def _feed_error(factor: float) -> list[dict[str, Any]]:
    return [
        {"at": at, "disturbances": {"feed_factor": value}}
        for at, value in ((3000, factor), (3600, 1))
    ]


TABLE_IV = {
    "no disturbance": PrintedDisturbance("0.0899 0.0921 0.1115 0.1076"),
    "impurity 0.9": PrintedDisturbance("0.0901 0.0914 0.1082 0.1057", _impurity(0.9)),
    "impurity 1.1": PrintedDisturbance("0.0902 0.0924 0.1145 0.1090", _impurity(1.1)),
    "feed 0.9": PrintedDisturbance("0.0877 0.0893 0.1066 0.1020", _feed_error(0.9)),
    "feed 1.1": PrintedDisturbance("0.0920 0.0953 0.1179 0.1146", _feed_error(1.1)),
    "θ1 28.8 s": PrintedDisturbance("0.0755 0.1797 0.1072 0.1477", (), {"jacket_delay": 28.8}),
    "θ2 21 s": PrintedDisturbance("0.0792 0.0908 0.1058 0.1146", (), {"recirculation_delay": 21}),
    "θ2 9 s": PrintedDisturbance("0.0719 0.1056 0.1204 0.1243", (), {"recirculation_delay": 9}),
}
