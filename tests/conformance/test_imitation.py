from pathlib import Path

import pytest
from typer.testing import CliRunner

import qcnn_pl as qc
from qcnn_pl.backends.device.backend import Runner
from qcnn_pl.cli.app import app
from qcnn_pl.conformance.backend import imitate


def devices(*arguments, typed=None):
    return CliRunner().invoke(app, ["devices", *arguments], input=typed)


def test_an_imitation_recovers_a_known_response_and_states_its_error():
    known = {"length": 4, "gain": 0.7, "offset": -0.05, "scatter": 0.04}
    (fit,) = imitate(qc.load_backend("emulator", response=[known]), [4], 2000, 1000).fits
    assert fit.response.model_dump() == pytest.approx(known, abs=0.01)
    assert fit.shot_noise == pytest.approx(((1 - 0.7**2 / 3) / 1000) ** 0.5, rel=0.02)
    assert fit.error == pytest.approx((0.04**2 + fit.shot_noise**2) ** 0.5, rel=0.08)
    assert fit.noiseless_error == pytest.approx((0.3**2 / 3 + 0.05**2 + 0.05**2) ** 0.5, rel=0.05)


def test_the_command_writes_a_profile_that_imitates_the_device():
    Path("noisy.toml").write_text('device = "default.mixed"\n[noise]\nreadout = 0.1')
    result = devices("imitate", "noisy.toml", "--length", "2", "--length", "3")
    assert "Not modelled" in result.output
    found = qc.inner_product([0.0, 1, 0], [0.0, -1, 0], shots=10**6, backend="imitation.toml")
    assert found == pytest.approx(-0.8, abs=0.03)
    assert "exists already" in str(devices("calibrate", "noisy.toml").exception)
    assert devices("check", "imitation.toml").exit_code == 0


@pytest.mark.parametrize("command", ["check", "imitate"])
def test_a_paid_device_gets_no_job_without_consent_and_then_those_quoted(command, monkeypatch):
    Path("paid.toml").write_text('device = "qcnn.qubit"\npaid = true\nmax_shots_per_job = 1e9')
    jobs, run = [], Runner.counts
    monkeypatch.setattr(Runner, "counts", lambda *given: jobs.append(given) or run(*given))
    for typed in ("n\n", ""):
        declined = devices(command, "paid.toml", typed=typed)
        assert declined.exit_code == 1
        assert not jobs
    assert devices(command, "paid.toml", "--yes").exit_code == 0
    assert f"about {len(jobs)} jobs" in declined.output
