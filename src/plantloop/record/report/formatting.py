"""Formats numbers and units, alike for the report and the terminal."""

_UNITS = {"degC": "°C"}
_DIFFERENCES = {"degC": "K", "°C": "K"}

METRICS = {"iae": "IAE", "ise": "ISE", "rmse": "RMSE", "peak": "Peak"}


def unit_label(unit: str) -> str:
    """Return a unit as it is printed."""
    return _UNITS.get(unit, unit)


def metric_text(metric: str, value: float | None, unit: str) -> str:
    """Return an error metric with its unit, given the unit of the measurement."""
    if value is None:
        return "n/a"
    unit = "" if unit == "1" else _DIFFERENCES.get(unit, unit)
    if metric == "ise" and unit:
        unit = f"{unit}²" if unit.isalpha() else f"({unit})²"
    if metric == "iae" and "/" in unit:
        unit = f"({unit})"  # mol/L·s would read as a rate
    if metric in ("iae", "ise"):
        unit = f"{unit}·s" if unit else "s"
    return f"{value:.4g} {unit}".rstrip()


def duration_text(seconds: float) -> str:
    """Return simulated seconds as hours, minutes and seconds, with any milliseconds."""
    minutes, rest = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60}:{minutes % 60:02}:" + f"{rest / 1000:06.3f}".rstrip("0").rstrip(".")


def milliseconds(seconds: float | None) -> str:
    """Return a wall time in ms, with its unit."""
    return "n/a" if seconds is None else f"{1000 * seconds:.2f} ms"
