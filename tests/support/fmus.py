"""Builds one small model as an FMU for FMI 2 or 3, and damaged copies of it."""

import subprocess
import sys
import zipfile

_IMPORTS = {
    2: "from pythonfmu import Boolean, Fmi2Causality as Causality, Fmi2Slave\n"
    "from pythonfmu import Fmi2Variability as Variability, Integer, Real, String",
    3: "from pythonfmu3 import Boolean, Fmi3Causality as Causality, Fmi3Slave\n"
    "from pythonfmu3 import Fmi3Variability as Variability, Int32 as Integer, Float64 as Real\n"
    "from pythonfmu3 import Fmi3StepResult, String",
}

_MODEL = """
import math
import os

VARIABLES = [
    (Real, "pump.flow", 1.0, "input", "continuous"),
    (Real, "leak", 0.0, "input", "continuous"),
    (Boolean, "valve", True, "input", "discrete"),
    (Integer, "pumps", 1, "input", "discrete"),
    (Real, "level", 0.0, "output", "continuous"),
    (Real, "clock[1]", 0.0, "output", "continuous"),
    (Real, "inflow", 0.0, "local", "continuous"),
    (Real, "tank.lag", 10.0, "parameter", "fixed"),
    (Real, "gain", 2.0, "parameter", "tunable"),
    (Real, "start_level", 0.0, "parameter", "fixed"),
    (Real, "fails_at", 1e9, "parameter", "fixed"),
    (String, "failure", "status", "parameter", "fixed"),
]


class Tank{version}(Fmi{version}Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        v = self.values = {{name: start for _, name, start, _, _ in VARIABLES}}
        for kind, name, _, causality, variability in VARIABLES:
            self.register_variable(
                kind(
                    name,
                    causality=Causality[causality],
                    variability=Variability[variability],
                    getter=lambda name=name: v[name],
                    setter=lambda value, name=name: v.update({{name: value}}),
                )
            )

    def exit_initialization_mode(self):
        if self.values["failure"] == "start":
            raise ValueError("no licence")
        self.values["level"] = self.values["start_level"]

    def do_step(self, time, step):
        v = self.values
        if time >= v["fails_at"]:
            if v["failure"] == "raise":
                raise ValueError("the tank has burst")
            if v["failure"] == "abort":
                os.abort()
            return {refusal}
        v["inflow"] = v["pump.flow"] * v["pumps"] * v["valve"] - v["leak"]
        settled = v["gain"] * v["inflow"]
        v["level"] = settled + (v["level"] - settled) * math.exp(-step / v["tank.lag"])
        v["clock[1]"] = time + step
        return True
"""


def build(version, folder):
    """Return the tank's FMU, with the units and limits that its exporter cannot write."""
    refusal = "False" if version == 2 else "Fmi3StepResult(terminateSimulation=True)"
    script = folder / f"tank_model_{version}.py"
    script.write_text(_IMPORTS[version] + _MODEL.format(version=version, refusal=refusal))
    # Not in this process, where an FMU that has run may have put its own copy of the builder.
    builder = "pythonfmu" if version == 2 else "pythonfmu3"
    subprocess.run([sys.executable, "-m", builder, "build", "-f", script], cwd=folder, check=True)

    def describe(root):
        from lxml import etree

        def variable(name):
            found = root.find(f"ModelVariables/*[@name='{name}']")
            return found[0] if version == 2 else found

        variable("pump.flow").attrib.update({"unit": "L/s", "min": "0", "max": "5"})
        variable("leak").attrib.update({"min": "-1e60", "max": "1.7976931348623157e308"})
        variable("tank.lag").set("min", "1")
        variable("level").set("declaredType", "Height")
        types, height = etree.Element("TypeDefinitions"), {"unit": "m", "min": "0", "max": "10"}
        if version == 2:
            etree.SubElement(etree.SubElement(types, "SimpleType", name="Height"), "Real", height)
        else:
            etree.SubElement(types, "Float64Type", height, name="Height")
        root.insert(1, types)
        root.insert(2, etree.Element("DefaultExperiment", stepSize="2"))

    return altered(folder / f"Tank{version}.fmu", folder / "my tank.fmu", describe)


def altered(fmu, copy, describe=lambda root: None, files=lambda name, data: (name, data)):
    """Copy an FMU, with changes to its description and to its files' names and content."""
    from lxml import etree

    with zipfile.ZipFile(fmu) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            data = source.read(name)
            if name == "modelDescription.xml":
                describe(root := etree.fromstring(data))
                data = etree.tostring(root)
            if kept := files(name, data):
                target.writestr(*kept)
    return copy
