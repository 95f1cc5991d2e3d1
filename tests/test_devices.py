"""No GPU is needed to find a tensor on the wrong device: `meta` stands in for one."""

import numpy as np
import pandas as pd
import pytest
import torch
from device_work import META, DeviceWork, scoring_on_meta, training_work
from networks import AS_OF, live_rows, prepared, regional, scrambled, small_book

import rollcast
from rollcast.devices import choose_devices, own_device
from rollcast.forecast.chunks import Plan
from rollcast.forecast.forecaster import Forecaster, state_curves
from rollcast.forecast.trajectory import solve_lives
from rollcast.processes import placement
from rollcast.run.settings import TrainerSettings
from rollcast.training import data_module
from rollcast.training.data_module import MoveData

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA GPU")
pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")


def test_the_check_catches_a_stray_tensor_and_counts_every_wait():
    elsewhere = torch.ones(3, device=META)
    with pytest.raises(RuntimeError, match="mixes devices"), DeviceWork():
        elsewhere[torch.arange(2)]
    with pytest.raises(RuntimeError, match="meta"):
        elsewhere.sum().item()
    with DeviceWork() as work:
        elsewhere.cpu(), torch.ones(3).to(META), torch.ones(3).to(META, non_blocking=True)
        torch.linalg.solve(elsewhere.diag(), elsewhere)
    assert work.waits == 3


def test_training_stays_on_the_device_and_never_waits_for_it():
    module, data, *_ = prepared()
    work = training_work(module, data, steps=16)
    assert {parameter.grad.device for parameter in module.parameters()} == {META}
    assert work.waits == 0
    assert work.operations / 16 < 350


def test_curves_of_several_regions_and_the_solve_stay_on_the_device():
    panel, macro = regional(*small_book())
    forecaster = Forecaster(
        scrambled(panel, macro).to(META), panel, [macro] * 2, AS_OF, 24, tile=96
    )
    plan = Plan(live_rows(panel)[:8], np.resize([24, 24, 12], 8), np.ones(8, bool))
    with DeviceWork() as work:
        (projection,) = forecaster.map(forecaster.trajectory, plan)
        solved = solve_lives(projection.flows)
    assert {(t.device, t.dtype) for t in (*projection, *solved)} == {(META, torch.float64)}
    assert work.waits == 0


def test_scoring_with_every_option_stays_on_the_device(run_folder, book_folder):
    options = {
        "shocks": {"unemployment": 3},
        "response": {"unemployment": 1.1},
        "severity": "collateral",
        "repayment": "straight_line",
        "limit": "balance",
        "ccf": 0.5,
    }
    with scoring_on_meta() as work:
        rollcast.score(
            run_folder,
            book_folder / "loans.csv",
            curves=True,
            intervals=True,
            tile=10**6,
            **options,
        )
    assert work.waits == 5  # for the book, the draws, and the stages, drivers and matrices


def test_a_large_book_takes_few_operations_and_waits(run_folder, book_folder):
    rows = pd.read_csv(book_folder / "loans.csv").query("date == '2009-06' & state == 'performing'")
    book = rows.sample(100_000, replace=True, random_state=0).assign(loan_id=range(100_000))
    run, millions = rollcast.load(run_folder), 12
    with scoring_on_meta() as work:
        rollcast.score(run, book, horizon=120, tile=1_500_000)
    assert work.operations / millions < 250
    assert 0 < work.waits / millions < 5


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


def test_a_gpu_takes_larger_batches_unless_they_are_set_or_the_run_began_elsewhere(monkeypatch):
    monkeypatch.setattr(data_module, "LEAST_STEPS", 10)
    usual = prepared().data

    def on_gpu(**settings):
        return MoveData(
            usual.batch_builder, usual.split, TrainerSettings(**settings), 0, is_on_gpu=True
        )

    assert on_gpu().steps == -(-usual.steps // on_gpu().growth) < usual.steps
    assert on_gpu(batch_size=64).growth == 1
    resumed = on_gpu()
    resumed.load_state_dict(usual.state_dict())
    assert resumed.steps == usual.steps
