"""Puts the PyTorch peers on the device that JAX uses, with the same arithmetic."""

import warnings

import torch


def open_device(platform: str, threads: int) -> torch.device:
    """Fails where PyTorch cannot reach the device, so that a GPU is never compared with a CPU."""
    warnings.filterwarnings("ignore", "Using padding=.same")
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)  # as XLA does
    if platform == "tpu":
        import torch_xla

        return torch_xla.device()
    if platform == "gpu":
        if not torch.cuda.is_available():
            raise RuntimeError("JAX has a GPU and PyTorch has none. Install a build of PyTorch for it.")
        torch.set_float32_matmul_precision("high")  # TensorFloat-32, which is JAX's default
        torch.backends.cudnn.benchmark = True
        return torch.device("cuda")
    return torch.device("cpu")


def take_step(optimizer: torch.optim.Optimizer, loss: torch.Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if loss.device.type == "xla":  # which has only recorded the step so far
        import torch_xla

        torch_xla.sync()


def wait_for(model: torch.nn.Module) -> None:
    """Returns when the device has done every step that was asked of it."""
    next(model.parameters()).sum().item()
