"""What pergrad knows about each kind of device. Speed and memory follow from it, and no guarantee does.

Time is counted in the bytes that the device could move meanwhile. A GPU is taken for an H100.
"""

from typing import Literal, NamedTuple

from pergrad._devices import platform

CPU_HEAP = 2**25 * 2 // 3
"""glibc maps fresh pages for more than 32 MiB, of which activations and patches make about two thirds."""


class Rates(NamedTuple):
    """The multiplications that a device does while it moves one byte, for each type of operand."""

    half: int
    tf32: int
    full: int


class Device(NamedTuple):
    """One kind of device.

    Attributes:
      rates: its speed at products.
      call: the time that the host spends on one call of a compiled function, about 0.3 ms.
      kernel: the time of launching one kernel. None where products take the time, and kernels cost nothing.
      waits_at_branches: the host waits for the device at each branch, and at each step of an open-ended loop.
      cache: the bytes of activations beyond which a larger batch is slower, or None.
      noise_chunk: the blocks of the cipher that are made at once, to fit a cache or to fill the device.
      fuses_the_cipher: the rounds, written out, become one kernel.
      patch_elements: the fewest and the most elements of a convolution's patches to form at a time.
      kernel_gradients: how it best forms each example's gradient of a convolution.
      depthwise_gradients: the same for a depthwise one. cuDNN is fast at those with a group for each example,
        and at any other runs a kernel for each group.
      fills_groups: a grouped convolution's gradient passes through a dense kernel, with zeros in the gaps.
      transposes_operands: a product copies its first operand unless that is contracted along its last axis.
      scatters_cheaply: a scatter into a large array costs less than comparing each element's index.
      has_ragged_products: `ragged_dot` is a kernel of its own, and not a dense product with all the groups.
    """

    rates: Rates
    call: float
    kernel: int | None
    waits_at_branches: bool
    cache: int | None
    noise_chunk: int
    fuses_the_cipher: bool
    patch_elements: tuple[int, int]
    kernel_gradients: Literal["patches", "places"]
    depthwise_gradients: Literal["patches", "places", "groups"]
    fills_groups: bool
    transposes_operands: bool
    scatters_cheaply: bool
    has_ragged_products: bool


CPU = Device(
    rates=Rates(half=4, tf32=4, full=4),
    call=3e6,
    kernel=None,
    waits_at_branches=False,
    cache=CPU_HEAP,
    noise_chunk=384,
    fuses_the_cipher=False,
    patch_elements=(2**21, 2**21),
    kernel_gradients="patches",
    depthwise_gradients="patches",
    fills_groups=True,
    transposes_operands=True,
    scatters_cheaply=True,
    has_ragged_products=False,
)
GPU = Device(
    rates=Rates(half=148, tf32=74, full=10),
    call=1e9,
    kernel=2**16,
    waits_at_branches=True,
    cache=None,
    noise_chunk=2**20,
    fuses_the_cipher=True,
    patch_elements=(2**20, 2**28),
    kernel_gradients="patches",
    depthwise_gradients="groups",
    fills_groups=False,
    transposes_operands=False,
    scatters_cheaply=False,
    has_ragged_products=True,
)
TPU = GPU._replace(fuses_the_cipher=False, kernel_gradients="places", depthwise_gradients="places")


def of(name: str) -> Device:
    return CPU if name == "cpu" else TPU if name == "tpu" else GPU


def current() -> Device:
    return of(platform.current())
