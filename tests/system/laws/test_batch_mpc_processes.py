"""The batch laws as processes give the samples that they give in-process."""

import pytest

from plantloop import simulate
from plantloop.experiments.studies.papers._cueli_2005_cases import MISMATCH, MPC1, case

from support.commands import assert_same_samples, read_samples, read_summary, write_scenario


@pytest.mark.study
@pytest.mark.parametrize("law", [{}, MPC1], ids=["inmpc", "batch_mpc"])
def test_lockstep_gives_the_same_samples(plantloop, tmp_path, law):
    # The valve saturates here, so OSQP has its part in the numbers.
    scenario = case(3, warm_from=1, plant=MISMATCH, noise_seed=4, law=law)
    path = write_scenario(tmp_path / "case.toml", scenario)
    plantloop("run", path, "--out", "run").succeed()
    expected = simulate(path)
    assert expected["valve_opening"].max() == pytest.approx(85)
    assert_same_samples(read_samples(tmp_path / "run"), expected)
    assert read_summary(tmp_path / "run")["metrics"] == expected.metrics
