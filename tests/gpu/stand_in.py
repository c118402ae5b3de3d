"""A strict stand-in for a CUDA GPU, for a PyTorch that has none. Import it before `torch`.

    python tests/gpu/stand_in.py [--bytes 2e9] train.py device=cuda ...
    python -m pytest -p tests.gpu.stand_in tests/gpu/test_cuda.py

A tensor on "cuda" has real values, computed on the CPU, and CUDA's rules:

- An operation that mixes devices, or that CUDA lacks, raises `CudaFault`.
- So does writing two values to one cell, of which CUDA would keep either.
- `index_add` and `scatter_add` add in random order, unless deterministic algorithms are on.
  Then the operations that some allowed PyTorch cannot make deterministic raise instead.
- New memory holds junk, and the card's memory has an end.

`card` counts kernel launches, waits of the host for the card, and bytes. It says nothing of speed.
"""

import argparse
import ctypes
import hashlib
import os
import re
import runpy
import subprocess
import sys
import weakref
from collections import Counter
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

TORCH = Path(find_spec("torch").origin).parent


def _load_guard():
    """Compile guard.cpp once for each PyTorch. It must be loaded before `torch` is."""
    assert "torch" not in sys.modules, "import the stand-in before torch"
    source = Path(__file__).resolve().with_name("guard.cpp")
    key = hashlib.sha256(f"{TORCH}{version('torch')}{source.read_text()}".encode()).hexdigest()
    library = source.parents[2] / "build" / f"guard-{key[:12]}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")
        paths = [f"-I{TORCH}/include", f"-L{TORCH}/lib", f"-Wl,-rpath,{TORCH}/lib"]
        command = ["g++", "-std=c++20", "-shared", "-fPIC", source, *paths, "-lc10", "-ltorch_cpu"]
        subprocess.run([*command, "-o", draft], check=True)
        draft.replace(library)
    ctypes.CDLL(str(library))


_load_guard()

import torch  # noqa: E402
from torch import Tensor  # noqa: E402
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

CPU = torch.device("cpu")

UNSET = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
NO_KERNEL = {*UNSET, "_unsafe_view", "_local_scalar_dense", "lift_fresh"}
WAITING = {  # the host needs a value from the card, if only the size of the result
    *("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive", "histc"),
}
PUTTING = {"index_put", "_index_put_impl", "_unsafe_index_put"}
INDEXING = {"index", *PUTTING}
TAKE_HOST_SCALARS = {"masked_fill", "fill", "index_fill", "where"}
FLOAT_ONLY = {"mm", "bmm", "addmm", "baddbmm", "addbmm", "mv", "addmv", "dot", "convolution"}
# From the lists of `torch.use_deterministic_algorithms`, which have only shrunk since PyTorch 2.4.
NEVER_DETERMINISTIC = {
    "cumsum": lambda args, out: out.is_floating_point(),
    "bincount": lambda args, out: len(args) > 1 and args[1] is not None,
    "median": lambda args, out: len(args) > 1,
    "scatter_reduce": lambda args, out: args[4] == "prod",
    **dict.fromkeys(("histc", "put", "kthvalue", "nll_loss2d_forward"), lambda args, out: True),
}


class CudaFault(RuntimeError):
    """What CUDA would have refused, or would have got wrong."""


class Card:
    """The card's size, and what has been seen since `reset`."""

    def __init__(self):
        self.live = 0
        self.reset()

    def reset(self, room=16 * 10**9, sites=0):
        """Leave `room` bytes free, and count by the innermost `sites` callers in the package."""
        self.size, self.sites = self.live + int(room), sites
        self.peak, self.refusals = self.live, 0
        self.launches, self.waits = Counter(), Counter()
        self.nondeterministic = set()

    def allocate(self, storage):
        if hasattr(storage, "on_card"):
            return
        size = storage.nbytes()
        if self.live + size > self.size:
            self.refusals += 1
            raise torch.cuda.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} B")
        storage.on_card = True
        self.live += size
        self.peak = max(self.peak, self.live)
        weakref.finalize(storage, self._free, size).atexit = False

    def _free(self, size):
        self.live -= size

    def site(self, depth):
        """Where the package is. A backward pass counts at the call that started it."""
        found, frame = [], sys._getframe(1)
        while frame and len(found) < depth:
            _, inside, name = frame.f_code.co_filename.rpartition("depngram_torch/")
            if inside:
                found.append(f"{name}:{frame.f_code.co_name}")
            frame = frame.f_back
        return " < ".join(found)


card = Card()
_order = torch.Generator().manual_seed(0)
_card_generators = set()


class OnCard(Tensor):
    """A tensor whose device is cuda, to C++ and to Python, and whose values are on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, real, device):
        card.allocate(real.untyped_storage())
        layout = {"strides": real.stride(), "storage_offset": real.storage_offset()}
        with torch.inference_mode(real.is_inference()):  # a view is of its base's kind
            self = cls._make_wrapper_subclass(
                cls, real.shape, dtype=real.dtype, device=device, **layout
            )
        self.on_host = real
        return self

    def __init__(self, *_):
        pass

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})

    def __repr__(self):
        return f"{self.on_host!r} on {self.device}"

    def __format__(self, spec):
        return format(self.item(), spec) if self.dim() == 0 else repr(self)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy.")
        return self.detach().cpu().numpy()

    def untyped_storage(self):
        return self.on_host.untyped_storage()

    def data_ptr(self):
        return self.on_host.data_ptr()

    def new_tensor(self, data, dtype=None, device=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=device or self.device)

    def __getitem__(self, key):
        return super().__getitem__(_without_lists(key))

    def __setitem__(self, key, value):
        return super().__setitem__(_without_lists(key), value)


def _without_lists(key):
    """C++ would turn a list into a CUDA tensor by itself, past the stand-in."""
    if isinstance(key, tuple):
        return tuple(map(_without_lists, key))
    return torch.tensor(key, dtype=None if key else torch.long) if isinstance(key, list) else key


def _tensors(items):
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from _tensors(item)


def _map(change, item):
    if isinstance(item, list | tuple):
        return type(item)(_map(change, part) for part in item)
    return change(item) if isinstance(item, Tensor) else item


def _real(tensor):
    return tensor.on_host if isinstance(tensor, OnCard) else tensor


def _dispatch(op, args, kwargs):
    full_name = op._schema.name.partition("::")[2]
    if full_name in ("is_pinned", "_pin_memory"):
        return False if full_name == "is_pinned" else args[0].clone()
    kwargs = {**kwargs, "pin_memory": False} if kwargs.get("pin_memory") else kwargs
    tensors = list(_tensors([*args, *kwargs.values()]))
    source = next((t.device for t in tensors if isinstance(t, OnCard)), CPU)
    target = source if kwargs.get("device") is None else torch.device(kwargs["device"])
    generator = kwargs.get("generator")
    if generator is not None and (generator._cdata in _card_generators) != (target.type == "cuda"):
        raise CudaFault(f"{op}: the generator is on another device than the tensor")
    if "cuda" not in (source.type, target.type):
        return op(*args, **kwargs)
    if target.index:
        raise CudaFault("CUDA error: invalid device ordinal")
    if full_name == "copy_":
        source, target = args[1].device, args[0].device

    name = full_name.removesuffix("_")
    crosses = name in ("copy", "_to_copy") and source.type != target.type
    if source.type == "cuda" and not crosses:
        _check_devices(op, name, args, kwargs, tensors)
    if crosses or _waits(name, args, kwargs):
        card.waits[card.site(card.sites)] += 1
    if not (crosses or op.is_view or name in NO_KERNEL):
        card.launches[card.site(card.sites)] += 1

    real_kwargs = {k: CPU if k == "device" else _map(_real, v) for k, v in kwargs.items()}
    out = _compute(op, name, list(_map(_real, args)), real_kwargs)
    if target.type != "cuda":
        return out
    written = {id(_real(t)): t for t in tensors} if op._schema.is_mutable else {}

    def wrap(real):
        if (same := written.get(id(real))) is None:
            return OnCard(real, torch.device("cuda", 0))
        if (same.shape, same.stride()) != (real.shape, real.stride()):
            raise NotImplementedError(f"the stand-in cannot follow {op} as it changes a shape")
        return same

    return _map(wrap, out)


def _cpu_only_ops():
    """Those for which PyTorch's own list has a CPU kernel and no CUDA one."""
    listing = TORCH.parent / "torchgen/packaged/ATen/native/native_functions.yaml"
    for entry in listing.read_text().split("\n- func: ")[1:]:
        keys = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+):", entry, re.MULTILINE)))
        generic = any(key == "CUDA" or key.startswith("Composite") for key in keys)
        if "CPU" in keys and not generic and not re.search("ufunc_inner|_delegate", entry):
            yield f"aten::{entry.partition('(')[0]}"


CPU_ONLY = set(_cpu_only_ops())


def _check_devices(op, name, args, kwargs, tensors):
    if op.name() in CPU_ONLY:
        raise CudaFault(f"Could not run '{op}' with arguments from the 'CUDA' backend")
    if name in FLOAT_ONLY and not tensors[-1].is_floating_point():
        raise CudaFault(f'"{name}_cuda" not implemented for {tensors[-1].dtype}')
    if not (host := [t for t in tensors if not isinstance(t, OnCard)]):
        return
    if name in INDEXING:  # only the indices, and a single value, may be on the host
        values = args[2:3] if name in PUTTING and args[2].dim() else ()
        allowed = all(isinstance(t, OnCard) for t in (args[0], *values))
    else:
        written = [kwargs.get("out"), args[0] if op._schema.name.endswith("_") else None]
        allowed = (
            (torch.Tag.pointwise in op.tags or name in TAKE_HOST_SCALARS or "_foreach" in name)
            and not any(t.dim() for t in host)
            and all(isinstance(t, OnCard) for t in _tensors(written))
        )
    if not allowed:
        raise CudaFault(f"{op}: Expected all tensors to be on the same device, not cuda and cpu")


def _waits(name, args, kwargs):
    if name in INDEXING:
        indices = list(_tensors(args[1]))
        # Putting a host scalar under a mask becomes masked_fill_, which needs no size.
        sized = name == "index" or isinstance(args[2], OnCard)
        return any(not i.is_cuda or (sized and i.dtype == torch.bool) for i in indices)
    return name in WAITING or (name == "repeat_interleave" and kwargs.get("output_size") is None)


def _compute(op, name, args, kwargs):
    """Run `op` on the CPU as CUDA might."""
    deterministic = torch.are_deterministic_algorithms_enabled()
    if name in ("index_add", "scatter_add") and args[2].dim() == 1 and not deterministic:
        order = torch.randperm(len(args[2]), generator=_order)
        args[2], args[3] = args[2][order], args[3].index_select(args[1], order)
    out = CUDA_ONLY.get(name, op)(*args, **kwargs)
    if name in NEVER_DETERMINISTIC and NEVER_DETERMINISTIC[name](args, out):
        card.nondeterministic.add(f"{name} in {card.site(3)}")
        if deterministic:
            raise CudaFault(f"{op} does not have a deterministic implementation")
    if name in UNSET and out.dtype != torch.bool:
        out.fill_(torch.nan if out.is_floating_point() else torch.iinfo(out.dtype).max - 1)
    if pair := _written_and_given(name, args, out):
        written, given = pair
        if not ((written == given) | ((written != written) & (given != given))).all():
            raise CudaFault(f"{op} writes different values to one cell, and CUDA keeps any of them")
    return out


def _written_and_given(name, args, out):
    if name == "scatter" and isinstance(args[3], Tensor):
        return out.gather(args[1], args[2]), args[3][tuple(map(slice, args[2].shape))]
    if name == "index_copy":
        return out.index_select(args[1], args[2]), args[3]
    if name in PUTTING and not (len(args) > 3 and args[3]):
        return torch.ops.aten.index(out, args[1]), args[2]
    return None


def _lstm_cell(from_input, from_state, cell, input_bias=None, state_bias=None):
    total = from_input + from_state + (0 if input_bias is None else input_bias + state_bias)
    i, f, g, o = total.chunk(4, 1)
    i, f, g, o = i.sigmoid(), f.sigmoid(), g.tanh(), o.sigmoid()
    new_cell = f * cell + i * g
    return o * new_cell.tanh(), new_cell, torch.cat([i, f, g, o], 1)


def _lstm_cell_backward(d_state, d_cell, cell, new_cell, gates, has_bias):
    i, f, g, o = gates.chunk(4, 1)
    d_state, d_cell = (torch.zeros_like(cell) if d is None else d for d in (d_state, d_cell))
    d_cell = d_cell + d_state * o * (1 - new_cell.tanh() ** 2)
    parts = [d_cell * g * i * (1 - i), d_cell * cell * f * (1 - f), d_cell * i * (1 - g**2)]
    d_gates = torch.cat([*parts, d_state * new_cell.tanh() * o * (1 - o)], 1)
    return d_gates, d_cell * f, d_gates.sum(0) if has_bias else None


# What an LSTM runs on CUDA without cuDNN. The CPU has no such kernels.
CUDA_ONLY = {
    "_thnn_fused_lstm_cell": _lstm_cell,
    "_thnn_fused_lstm_cell_backward_impl": _lstm_cell_backward,
}


class _Factories(TorchDispatchMode):
    """Catches `device="cuda"` in operations that are given no tensor on the card."""

    @classmethod
    def _should_skip_dynamo(cls):  # or the first operation imports the compiler
        return False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if torch.is_inference_mode_enabled():  # there, operations made of others arrive whole
            with self:
                if (out := op.decompose(*args, **kwargs or {})) is not NotImplemented:
                    return out
        return _dispatch(op, args, kwargs or {})


class _Generator(torch.Generator):
    """Draws from the CPU's stream, and remembers the device that it was made for."""

    def __new__(cls, device="cpu"):
        self = super().__new__(cls)
        on_card = torch.device(device).type == "cuda"
        (_card_generators.add if on_card else _card_generators.discard)(self._cdata)
        return self

    def __init__(self, device="cpu"):
        pass


def _through_the_host(make):
    def made(data, *args, device=None, **kwargs):
        if device is None or torch.device(device).type != "cuda":
            return make(data, *args, device=device, **kwargs)
        grad = kwargs.pop("requires_grad", False)
        moved = make(data, *args, **kwargs).to(device)
        return moved.requires_grad_() if grad else moved

    return made


def _install():
    torch.tensor, torch.as_tensor = map(_through_the_host, (torch.tensor, torch.as_tensor))
    torch.Generator = _Generator
    idle = "_lazy_init set_device synchronize empty_cache manual_seed_all set_rng_state"
    vars(torch.cuda).update(
        {name: lambda *_: None for name in [*idle.split(), "reset_peak_memory_stats"]},
        get_rng_state=lambda *_: torch.zeros(1, dtype=torch.uint8),
        is_available=lambda: True,
        device_count=lambda: 1,
        current_device=lambda: 0,
        get_device_name=lambda *_: "a stand-in, whose times mean nothing",
        get_device_capability=lambda *_: (8, 0),
        is_current_stream_capturing=lambda: False,
        mem_get_info=lambda *_: (card.size - card.live, card.size),
        memory_allocated=lambda *_: card.live,
        memory_reserved=lambda *_: card.live,
        max_memory_allocated=lambda *_: card.peak,
    )
    for check in ("_cuda_graph_capture_health_check", "_accelerator_graph_capture_health_check"):
        setattr(torch.optim.Optimizer, check, lambda self: None)
    torch.utils._foreach_utils._foreach_supported_types.append(OnCard)
    torch.__future__.set_overwrite_module_params_on_conversion(True)  # `.data =` drops the wrapper
    torch.autograd.set_multithreading_enabled(False)  # the mode belongs to this thread
    _Factories().__enter__()


_install()

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bytes", type=float, default=card.size, help="the card's memory")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="a script and its arguments")
    options = parser.parse_args()
    card.reset(options.bytes)
    sys.argv = options.command
    sys.path[0] = str(Path(sys.argv[0]).resolve().parent)
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    finally:
        print(
            f"stand-in: {card.launches.total():,} launches, {card.waits.total():,} waits, "
            f"a peak of {card.peak:,} bytes, {card.refusals} allocations refused",
            file=sys.stderr,
        )
