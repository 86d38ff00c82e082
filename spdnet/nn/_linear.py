from torch import Tensor, nn

from spdnet.linalg import product


class Linear(nn.Linear):
    """A linear layer that, like the SPD layers, follows its input's dtype at full precision."""

    def forward(self, input: Tensor) -> Tensor:
        return product(input, self.weight.to(input.dtype).mT) + self.bias.to(input.dtype)
