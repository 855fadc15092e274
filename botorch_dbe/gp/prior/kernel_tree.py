"""A GPyTorch kernel as sums and products of factors. The moments and the fit both start here."""

from dataclasses import dataclass
from typing import Any

from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.kernels.positive_index import PositiveIndexKernel
from gpytorch import kernels

from botorch_dbe.gp.prior import stationary
from botorch_dbe.gp.recognition import Unsupported, known_kind

_RADIAL_FUNCTIONS = {
    kernels.RBFKernel: lambda kernel: stationary.rbf,
    kernels.MaternKernel: lambda kernel: stationary.MATERN[kernel.nu],
}
_FORMS = {
    kernels.AdditiveKernel: "sum",
    kernels.ProductKernel: "product",
    kernels.ScaleKernel: "scale",
    kernels.LinearKernel: "linear",
    kernels.IndexKernel: "index",
    PositiveIndexKernel: "index",
    CategoricalKernel: "categorical",
} | dict.fromkeys(_RADIAL_FUNCTIONS, "stationary")


@dataclass(frozen=True)
class KernelNode:
    """
    Attributes:
        form: One of `_FORMS`, or "module" for a kernel with no closed form.
        columns: The inputs that its `forward` sees.
    """

    form: str
    module: Any
    columns: tuple[int, ...]
    children: tuple["KernelNode", ...] = ()
    radial: stationary.RadialFunction = stationary.rbf


def parse_kernel(kernel: Any, columns: tuple[int, ...], selects: bool = True) -> KernelNode:
    """`ScaleKernel` calls its child's `forward`, so that child's `active_dims` select nothing."""
    if type(kernel).__call__ is not kernels.Kernel.__call__:
        raise Unsupported(f"the kernel {type(kernel).__name__} has a `__call__` of its own")
    if selects and kernel.active_dims is not None:
        columns = tuple(columns[i] for i in kernel.active_dims.reshape(-1).tolist())
    kind = known_kind(kernel, _FORMS)
    form = "module" if kind is None else _FORMS[kind]
    if form == "scale":
        return KernelNode(
            form, kernel, columns, (parse_kernel(kernel.base_kernel, columns, False),)
        )
    if form in ("sum", "product"):
        return KernelNode(
            form, kernel, columns, tuple(parse_kernel(k, columns) for k in kernel.kernels)
        )
    if kind in _RADIAL_FUNCTIONS:
        return KernelNode(form, kernel, columns, radial=_RADIAL_FUNCTIONS[kind](kernel))
    return KernelNode("module" if form == "index" and len(columns) != 1 else form, kernel, columns)
