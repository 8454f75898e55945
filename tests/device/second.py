"""A second device that keeps CUDA's rules (see backend.cpp), and Trainers that run on it."""

import shutil
import subprocess
import types
from contextlib import nullcontext
from pathlib import Path

import torch
import torch.distributed as dist
from lightning.pytorch.accelerators import Accelerator, CPUAccelerator
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

COMPILER = shutil.which("c++")


def build(library):
    root, source = Path(torch.__file__).parent, Path(__file__).with_name("backend.cpp")
    options = ["-std=c++20", "-shared", "-fPIC", "-w", f"-I{root}/include", f"-L{root}/lib"]
    links = ["-ltorch_cpu", "-lc10", f"-Wl,-rpath,{root}/lib"]
    subprocess.run([COMPILER, *options, source, "-o", library, *links], check=True)


def install(library):
    """Register the device, which cannot be undone within a process."""
    torch.ops.load_library(library)
    torch.utils.rename_privateuse1_backend("second")
    ops, module = torch.ops.second, types.ModuleType("torch.second")
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        current_device=lambda: 0,
        device_count=lambda: 1,
        device=lambda _: nullcontext(),
        manual_seed=lambda seed: ops.seed(seed % 2**63),
        manual_seed_all=lambda seed: ops.seed(seed % 2**63),
        get_rng_state=lambda _=None: ops.random_state(),
        set_rng_state=lambda state, _=None: ops.set_random_state(state),
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
    )
    torch._register_device_module("second", module)
    torch.autograd.set_multithreading_enabled(False)


def device():
    return torch.device("second", 0)


class Second(Accelerator):
    name = staticmethod(lambda: "second")
    is_available = staticmethod(lambda: True)
    auto_device_count = staticmethod(CPUAccelerator.auto_device_count)
    parse_devices = staticmethod(CPUAccelerator.parse_devices)
    get_parallel_devices = staticmethod(lambda count: [device()] * count)

    def setup_device(self, device):
        pass

    def teardown(self):
        pass


def _like_nccl(collective):
    def run(tensor, *args, **kwargs):
        assert tensor.device == device(), "NCCL takes device tensors only"
        assert tensor.is_contiguous(), "NCCL takes contiguous tensors only"
        collective(host := tensor.detach().cpu(), *args, **kwargs)
        tensor.detach().copy_(host)

    return run


class Forked(DDPStrategy):
    """Ranks on the device, whose collectives travel over gloo. The package needs no reducer."""

    def __init__(self):
        super().__init__(start_method="fork")

    def setup_distributed(self):
        self.set_world_ranks()
        address = f"tcp://127.0.0.1:{self.cluster_environment.main_port}"
        dist.init_process_group("gloo", address, rank=self.global_rank, world_size=self.world_size)
        dist.all_reduce, dist.broadcast = _like_nccl(dist.all_reduce), _like_nccl(dist.broadcast)

    def configure_ddp(self):
        pass

    def model_to_device(self):
        self.model.to(device())

    def broadcast(self, item, src=0):
        items = [item] * self.world_size
        if dist.is_initialized():
            dist.all_gather_object(items, item)
        return items[src]

    def barrier(self, *_, **__):
        self.broadcast(None)


def on_device(ranks=1):
    """Return the arguments that put a Trainer on the device."""
    strategy = SingleDeviceStrategy(device()) if ranks == 1 else Forked()
    return {"accelerator": Second(), "strategy": strategy, "devices": ranks}
