"""The untrained control, which shows how much of a score is due to the architecture alone."""

from methods.base import Method
from methods.params import NetworkParams


class Untrained(Method):
    """Embeds epochs with an encoder that keeps its initial weights.

    Such a network can stage surprisingly well, so every study has it as a control. With `init`, it scores your own
    weights as they are.
    """

    title = "Untrained encoder"
    Params = NetworkParams
