"""Expected numbers come from an independent calculation on the paper's Tables 3 and 5."""

import numpy as np
import pytest
from scipy.signal import lfilter

from plantloop import RunError, simulate
from plantloop.controllers.common.stability import largest_pole
from plantloop.experiments.studies.papers._cagatay_2022_cases import INPUTS, OUTPUTS, table_8_cases
from plantloop.models.identified import IdentifiedModel, shipped_models
from plantloop.scenario.document import read_document


def stepped(kind, inputs=(4.0, 420), parameters=None, **clock):
    return simulate(
        {
            "plant": {"model": f"rd_column_{kind}", "parameters": parameters},
            "clock": {"duration": 1000, **clock},
            "events": [{"at": 0, "actuators": dict(zip(INPUTS, inputs, strict=True))}],
        }
    )


def printed(kind):
    return IdentifiedModel.model_validate(
        read_document(shipped_models()[f"rd-column-printed-{kind}"])
    )


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("arx", [[63.697482, 63.699863, 63.658627], [77.703367, 77.701554, 77.624318]]),
        ("narimax", [[63.679237, 63.721527, 64.057291], [77.701406, 77.713296, 78.541244]]),
    ],
)
def test_step_response(kind, expected):
    run = stepped(kind)
    np.testing.assert_allclose([run[tag][[1, 10, 1000]] for tag in OUTPUTS], expected, 0, 1e-5)


@pytest.mark.parametrize(("kind", "parameters"), [("arx", {"b11_offset": 0}), ("narimax", None)])
def test_the_model_file_is_the_plant_also_for_a_negative_input(kind, parameters):
    run, model = stepped(kind, (-3.5, 420), parameters), printed(kind)
    for output in OUTPUTS:
        expected = model.outputs[output].operating_point
        for tag in INPUTS:
            a, b, _ = model.polynomials(output, tag)
            expected += lfilter([0, *b], a, [model.inputs[tag].deviation(u) for u in run[tag]])
        np.testing.assert_allclose(run[output], expected, rtol=1e-10)


@pytest.mark.parametrize("kind", ["arx", "narimax"])
def test_no_printed_channel_settles(kind):
    poles = [largest_pole(np.array(channel.a)) for channel in printed(kind).channels]
    assert poles == pytest.approx([1] * 4, abs=1.1e-4)


def test_another_sample_time_or_batch_gives_the_same_response():
    each_second = stepped("narimax")[OUTPUTS[1]]
    slow = stepped("narimax", sample_time=10, batches=2)[OUTPUTS[1]]
    fast = stepped("narimax", sample_time=0.1, duration=20)[OUTPUTS[1]]
    np.testing.assert_array_equal(slow, np.tile(each_second[::10], 2))
    np.testing.assert_array_equal(fast[::10], each_second[:21])


def test_an_overflow_fails_the_run():
    with pytest.raises(RunError, match="no longer finite"):
        stepped("narimax", (1e60, 350))


@pytest.mark.parametrize(
    ("row", "iae"), [("non-decoupled PID", (1301, 80.7)), ("decoupled PID", (915, 20.9))]
)
def test_the_pid_rows_hang_on_digits_that_were_not_printed(row, iae):
    as_printed, nearly = (
        simulate(table_8_cases()[row], overrides={"plant.parameters.b11_offset": offset})
        for offset in (0, 2e-5)
    )
    assert as_printed.metrics[OUTPUTS[0]][0]["peak"] > 100
    assert [nearly.metrics[tag][0]["iae"] for tag in OUTPUTS] == pytest.approx(iae, rel=0.02)
    assert np.ptp(nearly[OUTPUTS[0]][1800:]) > 0.2


def test_no_run_of_table_8_could_be_made_on_a_rig():
    nlgpc, pid = (simulate(table_8_cases()[f"decoupled {law}"]) for law in ("NLGPC", "PID"))
    assert nlgpc["feed_flow"].min() == pytest.approx(-4.5, abs=0.05)
    assert nlgpc["reboiler_duty"].max() == pytest.approx(914, abs=0.5)
    assert pid["reboiler_duty"].max() == pytest.approx(12_000, abs=500)
