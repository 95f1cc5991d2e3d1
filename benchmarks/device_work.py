"""Counting what a GPU would be asked to do, on a machine without one. The tests use it too.

PyTorch's `meta` device stands in for the GPU: it knows shapes, and holds no numbers.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

META = torch.device("meta")
aten = torch.ops.aten
# These read their own result on the host.
WAITING = (aten._linalg_check_errors.default, aten.nonzero.default)


class DeviceWork(TorchDispatchMode):
    """Refuses mixed devices, and counts operations other than views, and waits for the device.

    A copy to the host waits, and gives zeros here. So does a blocking copy to the device.
    Reading a single value back fails on `meta` by itself.
    """

    def __init__(self):
        super().__init__()
        self.operations = self.waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        self.operations += not function.is_view
        self.waits += function in WAITING and tensors[0].is_meta
        self.waits += function is aten.lift_fresh.default and tensors[0].is_meta
        if function is aten._to_copy.default:
            source, target = args[0], torch.device(kwargs.get("device") or args[0].device)
            if source.is_meta and target != META:
                self.waits += 1
                return torch.zeros(source.shape, dtype=kwargs.get("dtype", source.dtype))
            self.waits += target != source.device and not kwargs.get("non_blocking")
        elif len({tensor.device for tensor in tensors if tensor.dim()}) > 1:
            raise RuntimeError(f"{function} mixes devices")
        return function(*args, **kwargs)


@contextmanager
def scoring_on_meta():
    """Inside this, `rollcast.score` takes `meta` for its GPU. Other threads would go uncounted."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with patch("rollcast.api.scoring.own_device", lambda _: META), DeviceWork() as work:
            yield work
    finally:
        torch.set_num_threads(threads)


def training_work(module, data, steps):
    """Of one epoch's first `steps` on `meta`, with the building of their inputs."""
    import numpy as np

    from rollcast.training.data_module import batches

    model, economy = module.to(META).model, module.economy.to(META)
    data.batch_builder.move_to(META)
    data.batch_builder.cutter.keep_on(META)
    sample = data.sampler.draw(np.random.default_rng(0), earlier=0.5)
    sample = sample.pick(np.arange(steps * 512) % len(sample.moves))
    module.trained, module.batches = torch.zeros((), device=META), 0
    with DeviceWork() as work:
        for batch in batches(model, economy, data.batch_builder, sample, steps):
            module.zero_grad()
            module.training_step(batch).backward()
    return work
