"""Counting the operations that PyTorch dispatches, views and the backward pass included."""

from collections import Counter

from torch.utils._python_dispatch import TorchDispatchMode


class Operations(TorchDispatchMode):
    """While it is entered, `seen` counts the operations by name."""

    def __init__(self):
        super().__init__()
        self.seen = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.seen[function.overloadpacket.__name__] += 1
        return function(*args, **(kwargs or {}))


def count_operations(function) -> int:
    with Operations() as operations:
        function()
    return operations.seen.total()
