from pathlib import Path

import pytest
import tomli_w
import torch

import qcnn_pl as qc
from qcnn_pl.experiments import load_experiment
from qcnn_pl.experiments.files.experiment import PRESETS
from qcnn_pl.experiments.networks.build import build_network

QUANTUM = '[[layers]]\ntype = "quantum"\nchannels = 2\nkernel_size = 3\n'


def written(text, path="mine.toml", encoding="utf-8"):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(text.encode(encoding))
    return path


def network(experiment, shape=(1, 8, 8)):
    return build_network(experiment, shape, 10)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_resolved_experiment_reads_back_the_same(preset):
    experiment = load_experiment(preset, {"quantum.shots": 5, "quantum.delta": None})
    table = experiment.to_table()
    assert load_experiment(written(tomli_w.dumps(table))).to_table() == table


def test_the_paper_preset_is_the_papers_network():
    experiment = load_experiment("paper-mnist")
    model, plan = network(experiment, (1, 28, 28)), experiment.training
    shapes = [tuple(p.shape) for name, p in model.named_parameters() if "weight" in name]
    assert shapes == [(5, 1, 7, 7), (10, 5, 7, 7), (300, 2560), (50, 300), (10, 50)]
    assert (plan.optimizer, plan.learning_rate, plan.batch_size, plan.epochs) == (
        "sgd",
        0.01,
        64,
        2,
    )
    assert (model[0].epsilon, model[0].delta, model[0].sigma, model[0].cap) == (0.01, 0.01, 0.5, 10)


def test_layers_take_the_defaults_then_their_own_settings():
    text = f'[quantum]\nepsilon = 0.2\nsigma = "off"\n{QUANTUM}'
    text += f'{QUANTUM}shots = 1e3\nbackend = "emulator"\n'
    experiment = load_experiment(
        written(text + '[[layers]]\ntype = "pool"\n[[layers]]\ntype = "dense"\nfeatures = 5')
    )
    model = network(experiment)
    assert [(m.epsilon, m.shots, m.sigma) for m in model[:2]] == [
        (0.2, None, None),
        (None, 1000, None),
    ]
    assert [m.backend.name for m in model[:2]] == ["default.qubit", "emulator"]
    assert model(torch.rand(2, 1, 8, 8)).shape == (2, 10)

    assert network(experiment.updated({"quantum.epsilon": 0.3}))[1].shots == 1000
    model = network(experiment.updated({"layers.*.epsilon": 0.3, "backend": "gaussian"}))
    assert {(m.epsilon, m.backend.name) for m in model[:2]} == {(0.3, "gaussian")}
    assert network(experiment.updated({"layers.2.channels": 7}))[1].out_channels == 7


def test_the_classical_baseline_starts_from_the_same_weights_with_no_effects():
    experiment = load_experiment("digits", {"quantum.cap": 3.0, "layers.1.shots": 5})
    model, baseline = network(experiment), network(experiment.classical_baseline())
    assert all(map(torch.equal, model.parameters(), baseline.parameters()))
    assert (baseline[0].cap, baseline[0].settings.has_effects) == (3.0, False)


def test_turning_off_an_alternative_keeps_the_setting_in_force():
    off = {"quantum.shots": "off", "quantum.eta": "off", "training.max_shots": "off"}
    assert (
        load_experiment("fashion-mnist", off).dotted() == load_experiment("fashion-mnist").dotted()
    )


def test_paths_are_relative_to_the_file():
    path = written(f'backend = "qpu.toml"\n[data]\nsource = "images"\n{QUANTUM}', "study/mine.toml")
    experiment = load_experiment(path)
    assert Path(experiment.data.source) == Path("study/images").resolve()
    assert Path(experiment.backend) == Path("study/qpu.toml").resolve()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_equals_a_clean_one(encoding):
    text = f'name = "café"\n{QUANTUM}'
    saved = written(text.replace("\n", "\r\n"), "saved.toml", encoding)
    assert load_experiment(saved) == load_experiment(written(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{QUANTUM}sigam = 1", r"layers\.1.*Did you mean 'sigma'"),
        (f"{QUANTUM}epsilon = 2", 'epsilon must be.*or "off"'),
        (
            f"[training]\nepochs = 0\noptimizer = 'adm'\n{QUANTUM}",
            r"(?s)mean 'adam'.*training\.epochs",
        ),
        (f"[quantum]\nshots = 5\n{QUANTUM}estimator = 'mle'", "shots is for"),
        ('[[layers]]\ntype = "quantun"', "Did you mean 'quantum'"),
        ("[[layers]]\nchannels = 1", "'type' is required"),
        (f'[[layers]]\ntype = "dense"\nfeatures = 2\n{QUANTUM}', "dense layers last"),
        (QUANTUM * 4, "Layer 4: A 2×2 input"),
        (QUANTUM.replace("2", "100_000") * 2, "over the limit"),
        (f"format = 9\n{QUANTUM}", "Upgrade"),
        ("seed = 1", "layers: this key is required"),
    ],
)
def test_a_bad_file_gives_a_clear_error(text, message):
    with pytest.raises(qc.InputError, match=message):
        network(load_experiment(written(text)))


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        ("digit", {}, "Did you mean 'digits'"),
        ("digits", {"sigma": 1}, r"Write quantum\.sigma"),
        ("digits", {"layers.3.sigma": 1}, "from 1 to 1"),
        ("digits", {"layers.sigma": 1}, "in no table"),
        ("digits", {"seed.first": 1}, "in no table"),
        ("digits", {"quantum.shots": 5, "quantum.epsilon": 0.1}, "not both"),
    ],
)
def test_a_bad_name_or_override_gives_a_clear_error(source, overrides, message):
    with pytest.raises(qc.InputError, match=message):
        load_experiment(source, overrides)
