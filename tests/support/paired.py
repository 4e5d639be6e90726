"""A small linear plant with its exact model, for driving a two-loop law by hand."""

import numpy as np
from scipy.signal import lfilter

from plantloop import Context, Sample, Signal

OUTPUTS, INPUTS = ["y1", "y2"], ["u1", "u2"]
CHANNELS = {
    ("y1", "u1"): ([1, -0.8], [0.4]),
    ("y1", "u2"): ([1, -0.9], [0, 0.1]),
    ("y2", "u1"): ([1, -0.5], [0, -0.2]),
    ("y2", "u2"): ([1, -1.2, 0.35], [0.3, 0.1]),
}


def model(channels=CHANNELS):
    return {
        "kind": "arx",
        "sample_time": 2,
        "inputs": {tag: {"operating_point": 0} for _, tag in channels},
        "outputs": {tag: {"operating_point": 0} for tag, _ in channels},
        "channels": [
            {"output": y, "input": u, "a": a, "b": b} for (y, u), (a, b) in channels.items()
        ],
    }


def build(law, **settings):
    table = {"measurements": OUTPUTS, "actuators": INPUTS, "model": model()} | settings
    outputs = {tag: Signal(tag, "actuator", initial=0, safe=0) for tag in table["actuators"]}
    return law(law.Settings.model_validate(table), Context(2.0, None, 1, {}, outputs))


def sample(index, measurements, setpoints, applied):
    """Return a sample of y1, y2, ... and u1, u2, ..."""
    values = [
        {f"{letter}{loop}": float(value) for loop, value in enumerate(each, start=1)}
        for letter, each in zip("yyu", (measurements, setpoints, applied), strict=True)
    ]
    return Sample(1, index, 2.0 * index, *values)


def close_loop(law, setpoints, missed=(), channels=CHANNELS, step=0):
    """Return the outputs and inputs, in the shape (samples, loops) of ``setpoints``.

    The inputs are rounded to ``step``, if there is one.
    """
    outputs, inputs = np.zeros((2, *np.shape(setpoints)))
    for k, wanted in enumerate(setpoints):
        inputs[k] = inputs[k - 1]
        for (y, u), (a, b) in channels.items():
            outputs[k, int(y[1]) - 1] += lfilter([0, *b], a, inputs[: k + 1, int(u[1]) - 1])[-1]
        seen = sample(k, outputs[k], wanted, inputs[k])
        if k == 0:
            law.start(seen)
        if k not in missed:
            inputs[k] = list(law.step(seen).values())
        if step:
            inputs[k] = step * np.round(inputs[k] / step)
    return outputs, inputs
