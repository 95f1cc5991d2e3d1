"""No GPU is needed to find a tensor on the wrong device: `meta` stands in for one."""

import numpy as np
import pytest
import torch
from networks import AS_OF, live_rows, prepared, scrambled, small_book
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rollcast
from rollcast.devices import choose_devices, own_device
from rollcast.forecast.forecaster import Forecaster, state_curves
from rollcast.forecast.lives import solve_lives
from rollcast.processes import placement
from rollcast.training.module import transition_nll

META = torch.device("meta")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA GPU")


class OneDevice(TorchDispatchMode):
    """Refuses mixed devices. Reading a value back to the host fails on `meta` by itself."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [
            t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.dim()
        ]
        if len({tensor.device for tensor in tensors}) > 1:
            raise RuntimeError(f"{function} mixes devices")
        return function(*args, **(kwargs or {}))


def test_the_check_catches_a_stray_tensor_and_a_round_trip():
    elsewhere = torch.ones(3, device=META)
    with pytest.raises(RuntimeError, match="mixes devices"), OneDevice():
        elsewhere[torch.arange(2)]
    with pytest.raises(RuntimeError, match="meta"):
        elsewhere.sum().item()


def test_a_training_step_stays_on_the_device():
    module, data, *_ = prepared()
    sample = data.sampler.draw(np.random.default_rng(0), earlier=0.5).pick(slice(32))
    batch = data.gatherer.batch(sample.moves, sample.origins).to(META)
    network, economy = module.model.to(META), module.economy.to(META)
    with OneDevice():
        transition_nll(network.log_probs(batch, economy), batch.end).mean().backward()
    assert {parameter.grad.device for parameter in network.parameters()} == {META}


def test_curves_and_the_solve_stay_on_the_device():
    panel, macro = small_book()
    origins = live_rows(panel)[:4]
    forecaster = Forecaster(scrambled().to(META), panel, [macro], AS_OF, 24)
    (chunk,) = forecaster.map(
        lambda chunk: chunk, origins, np.array([24, 12, 24, 12]), np.ones(4, bool)
    )
    with OneDevice():
        projection = forecaster.trajectory(chunk, 0)
        solved = solve_lives(projection.flows)
    assert {(t.device, t.dtype) for t in (*projection, *solved)} == {(META, torch.float64)}


@needs_cuda
def test_cuda_gives_the_curves_of_the_cpu():
    (panel, macro), network = small_book(), scrambled()
    expected = state_curves(network, panel, live_rows(panel), macro, 60)
    found = state_curves(network.cuda(), panel, live_rows(panel), macro, 60)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("device", "precision"),
    [
        ("cpu", "bf16-mixed"),
        pytest.param("cuda", "32-true", marks=needs_cuda),
        pytest.param("cuda", "16-mixed", marks=needs_cuda),
    ],
)
def test_training_and_scoring_in_each_precision(book_folder, device, precision):
    loans, trainer = book_folder / "loans.csv", {"accelerator": device, "precision": precision}
    run = rollcast.train(loans, trainer=trainer | {"max_epochs": 1}, challengers=[])
    assert run.history[1]["nll/one_month"] < run.history[0]["nll/one_month"]
    scores = rollcast.score(run, loans, device=device).loans
    np.testing.assert_allclose(scores.filter(like="absorb_").sum(axis=1), 1, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "devices", "gpus"),
    [("cuda:1", 2, [1, 2]), ("cuda", "auto", [0, 1, 2]), ("auto", [2, 0], [2, 0])],
)
def test_each_process_gets_a_gpu_of_its_own(name, devices, gpus, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    for rank, gpu in enumerate(gpus):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        chosen = choose_devices(name, devices)
        assert own_device(chosen) == torch.device("cuda", gpu)
        assert placement(chosen)["devices"] == gpus
    with pytest.raises(rollcast.InputError, match="finds 3 CUDA GPUs"):
        choose_devices("cuda:2", 2)


def test_a_callers_autocast_changes_nothing(run_folder, book_folder):
    def figures():
        scores = rollcast.score(run_folder, book_folder / "loans.csv", horizon=12)
        return scores.loans["pd_12m"].tolist(), rollcast.evaluate(run_folder, evidence=False).nll

    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = figures()
    assert inside == figures()
