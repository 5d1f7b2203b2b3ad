"""Guney's network written the ordinary way in PyTorch."""

import torch
from torch import nn


class TorchGuney(nn.Module):
    """Logits from `[batch, band, channel, time]`, with `input_shape = (band, channel, time)`."""

    def __init__(self, input_shape: tuple[int, int, int], num_classes: int, width: int = 120) -> None:
        super().__init__()
        bands, channels, samples = input_shape
        self.bands = nn.Conv2d(bands, 1, 1, bias=False)
        self.channels = nn.Conv2d(1, width, (channels, 1))
        self.downsample = nn.Conv2d(width, width, (1, 2), stride=(1, 2))
        self.temporal = nn.Conv2d(width, width, (1, 10), padding="same")
        self.classifier = nn.Linear(width * (samples // 2), num_classes)
        self.dropouts = nn.ModuleList(map(nn.Dropout, (0.1, 0.1, 0.95)))

        nn.init.ones_(self.bands.weight)
        for layer in (self.channels, self.downsample, self.temporal, self.classifier):
            nn.init.normal_(layer.weight, std=0.01)
            nn.init.zeros_(layer.bias)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.dropouts[0](self.channels(self.bands(x)))
        x = torch.relu(self.dropouts[1](self.downsample(x)))
        x = self.dropouts[2](self.temporal(x))
        return self.classifier(x.flatten(1))
