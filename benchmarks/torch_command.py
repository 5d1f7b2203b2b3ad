"""Guney's two stages on Nakanishi's files in PyTorch, leaving one block out: the peer of `ssvep train`.

    python -m benchmarks.torch_command CONFIG.json SOURCE RESULTS.json PLATFORM WORKERS

It reads its recipe from one of our configs and imports none of our library. On a CPU each core trains a model
of its own, in the channels-last layout.
"""

import concurrent.futures
import json
import math
import multiprocessing
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.signal
import torch

from benchmarks.torch_device import open_device, take_step
from benchmarks.torch_guney import TorchGuney

RATE, FIRST_SAMPLE = 256, 73
Config = dict[str, Any]


def read_windows(config: Config, source: Path) -> np.ndarray:
    """`[subject, block, class, band, channel, time]`."""
    files = sorted(source.glob("[sS]*.mat"), key=lambda path: int(path.stem[1:]))
    eeg = np.stack([scipy.io.loadmat(path)["eeg"] for path in files]).transpose(0, 4, 1, 2, 3)
    eeg = eeg[..., FIRST_SAMPLE : FIRST_SAMPLE + round(config["window"] * RATE)]
    bands = range(1, config["preprocessing"]["bands"] + 1)
    bank = [scipy.signal.cheby1(1, 1, [8 * band, 90], "bandpass", fs=RATE) for band in bands]
    return np.stack([scipy.signal.filtfilt(b, a, eeg, padlen=6) for b, a in bank], 3, dtype=np.float32)


def whitened(x: np.ndarray, calibration: np.ndarray) -> np.ndarray:
    """One subject's `x[..., channel, time]`, whitened by the covariance of their `calibration` windows."""
    centred = calibration - calibration.mean(-1, keepdims=True)
    rows = np.moveaxis(centred, -2, 0).reshape(x.shape[-2], -1).astype(float)
    variances, axes = np.linalg.eigh(rows @ rows.T / rows.shape[1])
    return (axes / np.sqrt(variances + 1e-3 * variances.mean()) @ axes.T).astype(np.float32) @ x


def rate_factor(schedule: str, step: int, steps: int) -> float:
    if schedule == "constant":
        return 1.0
    rise = {"cosine": 0, "warmup_cosine": math.ceil(steps / 10)}[schedule]
    if step < rise:
        return (step + 1) / rise
    return (1 + math.cos(math.pi * (step - rise) / max(steps - rise, 1))) / 2


def train(model: TorchGuney, windows: np.ndarray, stage: Config, device: torch.device) -> None:
    """On `windows[..., class, band, channel, time]`."""
    x, classes = torch.from_numpy(windows).flatten(0, -4).to(device), windows.shape[-4]
    targets = torch.eye(classes, device=device).repeat(len(x) // classes, 1)
    model.to(device, memory_format=torch.channels_last).train()
    for layer, rate in zip(model.dropouts, stage["dropout"], strict=True):
        layer.p = rate
    groups = [
        {"params": [p for p in model.parameters() if p.ndim > 1], "weight_decay": stage["l2"]},
        {"params": [p for p in model.parameters() if p.ndim == 1]},
    ]
    optimizer = torch.optim.Adam(groups, stage["learning_rate"], fused=device.type != "xla")
    size = min(stage["batch_size"] or len(x), len(x))
    steps = stage["epochs"] * (len(x) // size)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda i: rate_factor(stage["schedule"], i, steps)
    )
    for _ in range(stage["epochs"]):
        for batch in torch.randperm(len(x), device=device)[: len(x) // size * size].view(-1, size):
            inputs, wanted = x[batch], targets[batch]
            if stage["augment"] == "mixup":
                share = torch.sin(torch.rand(size, 1, device=device) * math.pi / 2) ** 2
                inputs = inputs.roll(1, 0).lerp(inputs, share[..., None, None])
                wanted = wanted.roll(1, 0).lerp(wanted, share)
            take_step(optimizer, torch.nn.functional.cross_entropy(model(inputs), wanted))
            schedule.step()


def stage_one(config: Config, platform: str, pool: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """The weights of a model of everyone's calibration windows."""
    torch.manual_seed(seed)
    model = TorchGuney(pool.shape[-3:], pool.shape[-4], config["model"]["width"])
    train(model, pool, config["training"], open_device(platform, threads=1))
    return {name: value.cpu().numpy() for name, value in model.state_dict().items()}


def stage_two(
    config: Config, platform: str, start: dict, calibration: np.ndarray, test: np.ndarray, seed: int
) -> float:
    """The accuracy on `test[class, ...]` of the model fine-tuned to one subject."""
    torch.manual_seed(seed)
    device = open_device(platform, threads=1)
    model = TorchGuney(test.shape[1:], len(test), config["model"]["width"])
    model.load_state_dict({name: torch.from_numpy(value) for name, value in start.items()})
    train(model, calibration, config["fine_tuning"], device)
    with torch.no_grad():
        predicted = model.eval()(torch.from_numpy(test).to(device)).argmax(1).cpu().numpy()
    return float(np.mean(predicted == np.arange(len(test))))


def leave_one_block_out(
    config: Config, windows: np.ndarray, platform: str, workers: concurrent.futures.Executor
) -> float:
    """The mean accuracy. A fold's subjects join the queue as soon as its global model is trained."""
    folds, accuracies = {}, []
    for block in range(windows.shape[1]):
        others, x = np.arange(windows.shape[1]) != block, windows
        if config["whiten"]:
            x = np.stack([whitened(own, own[others]) for own in windows])
        folds[workers.submit(stage_one, config, platform, x[:, others], block)] = (
            block,
            x[:, others],
            x[:, block],
        )
    for fold in concurrent.futures.as_completed(folds):
        block, calibration, test = folds[fold]
        for subject, own in enumerate(zip(calibration, test, strict=True), 1):
            seed = subject * len(folds) + block
            accuracies.append(workers.submit(stage_two, config, platform, fold.result(), *own, seed))
    return float(np.mean([accuracy.result() for accuracy in accuracies]))


def main(config_file: str, source: str, results_file: str, platform: str, count: str) -> None:
    config = json.loads(Path(config_file).read_text(encoding="utf-8"))
    with concurrent.futures.ProcessPoolExecutor(int(count), multiprocessing.get_context("spawn")) as workers:
        accuracy = leave_one_block_out(config, read_windows(config, Path(source)), platform, workers)
    Path(results_file).write_text(json.dumps({"accuracy": accuracy}), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
