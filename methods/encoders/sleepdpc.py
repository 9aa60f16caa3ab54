"""SleepDPC's 1-D ResNets (Xiao et al. 2021): the authors' code of 2020, and their rewrite of 2021."""

from torch import Tensor, nn

from methods.encoders.base import Encoder, scaled
from methods.encoders.layers import Dropout, Residual, TimeMean, conv_norm, max_pool, relu
from methods.signal import SignalSpec, z_score


class _DPCEncoder(Encoder):
    """Holds what SleepDPC's two encoders share: z-scored input, and embeddings of size 128."""

    dim = 128

    def prepare(self, signal: Tensor) -> Tensor:
        """Z-scores each channel of B × C × N epochs, and returns them as B × C × 1 × N."""
        return z_score(signal).unsqueeze(2)


class DPCEncoder2020(_DPCEncoder):
    """Encodes epochs with the 1-D ResNet in SleepDPC's code of 2020 (Xiao et al. 2021).

    It has eight residual blocks of three convolutions, and z-scores its input.

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer; 1 is the paper's size.

    Returns:
        When called, B × 128 embeddings.
    """

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__()
        inputs = scaled(16, width)
        layers = [*conv_norm(signal.channels, inputs, 1), relu()]
        for channels, stride in ((16, 1), (16, 1), (32, 2), (32, 1), (64, 2), (64, 1), (128, 2), (128, 1)):
            outputs = scaled(channels, width)
            main = [
                *[*conv_norm(inputs, outputs, 7), relu()],
                *[*conv_norm(outputs, outputs, 11, stride), relu(), Dropout(0.2)],
                *conv_norm(outputs, outputs, 7),
            ]
            shortcut = conv_norm(inputs, outputs, 1, stride) if stride > 1 else []
            layers.append(Residual(main, shortcut, [relu()]))
            inputs = outputs
        self.layers = nn.Sequential(*layers, TimeMean(), nn.Linear(inputs, self.dim))


class DPCEncoder2021(_DPCEncoder):
    """Encodes epochs with the 1-D ResNet in SleepDPC's code of 2021 (Xiao et al. 2021).

    It has twelve residual blocks of two convolutions, and z-scores its input.

    Args:
        signal: The channel count and sampling rate of the input, B × C × N (epochs × channels × samples) in µV.
        width: The factor on the number of channels in each layer; 1 is the paper's size.

    Returns:
        When called, B × 128 embeddings.
    """

    def __init__(self, signal: SignalSpec, width: float) -> None:
        super().__init__()
        inputs = scaled(16, width)
        layers = [*conv_norm(signal.channels, inputs, 7, 2), relu(), max_pool(7, 2, 3)]
        for channels, kernel in ((32, 7), (64, 11), (128, 11), (256, 7)):
            outputs = scaled(channels, width)
            for stride in (2, 1, 1):
                main = [*conv_norm(inputs, outputs, kernel, stride), relu(), *conv_norm(outputs, outputs, kernel)]
                layers.append(Residual(main, conv_norm(inputs, outputs, 1, stride), [relu()]))
                inputs = outputs
        output = nn.Linear(inputs, self.dim)
        self.layers = nn.Sequential(*layers, TimeMean(), output)
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, mode="fan_out")
        nn.init.orthogonal_(output.weight)
        nn.init.zeros_(output.bias)
