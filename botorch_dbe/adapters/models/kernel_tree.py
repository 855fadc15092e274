"""Parses a GPyTorch kernel into a tree of sums, products and scalings of base kernels.

The posterior (`kernels.py`) and the fit (`../likelihood/gram.py`) both build on this tree.
"""

from dataclasses import dataclass, replace
from typing import Any

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.prior import stationary

_RADIAL_FUNCTIONS = {
    compat.RBFKernel: lambda kernel: stationary.rbf,
    compat.MaternKernel: lambda kernel: stationary.MATERN[kernel.nu],
}
_FORMS = {
    compat.AdditiveKernel: "sum",
    compat.ProductKernel: "product",
    compat.ScaleKernel: "scale",
    compat.LinearKernel: "linear",
    compat.IndexKernel: "index",
    compat.PositiveIndexKernel: "index",
    compat.CategoricalKernel: "categorical",
} | dict.fromkeys(_RADIAL_FUNCTIONS, "stationary")
# These are of the form "module" until `expanded` gives them their own.
_FIDELITY_FORMS = {
    compat.LinearTruncatedFidelityKernel: "truncated",
    compat.DownsamplingKernel: "downsampling",
    compat.ExponentialDecayKernel: "exponential_decay",
}


@dataclass(frozen=True)
class KernelNode:
    """One kernel in the tree.

    Attributes:
        form: A value of `_FORMS`, or "module" for a kernel with no closed form. `expanded` adds
            those of `_FIDELITY_FORMS`.
        module: The GPyTorch kernel, which holds the hyperparameters.
        columns: The features that its `forward` sees, after all `active_dims` are applied.
        children: The terms of a sum, the factors of a product, or the base of a `ScaleKernel`.
        radial: For a stationary kernel, its value as a function of the squared distance.
    """

    form: str
    module: Any
    columns: tuple[int, ...]
    children: tuple["KernelNode", ...] = ()
    radial: stationary.RadialFunction = stationary.rbf


def parse_kernel(kernel: Any, columns: tuple[int, ...], selects: bool = True) -> KernelNode:
    """The tree of a kernel that is given the features in `columns`.

    `selects` says whether its `active_dims` apply. They do not for the base of a `ScaleKernel`,
    whose `forward` is called directly.
    """
    if type(kernel).__call__ is not compat.Kernel.__call__:
        raise Unsupported(f"the kernel {type(kernel).__name__} has a `__call__` of its own")
    if selects and kernel.active_dims is not None:
        columns = tuple(columns[i] for i in kernel.active_dims.reshape(-1).tolist())
    kind = known_kind(kernel, _FORMS)
    form = "module" if kind is None else _FORMS[kind]
    if form == "scale":
        base = parse_kernel(kernel.base_kernel, columns, selects=False)
        return KernelNode(form, kernel, columns, (base,))
    if form in ("sum", "product"):
        children = tuple(parse_kernel(child, columns) for child in kernel.kernels)
        return KernelNode(form, kernel, columns, children)
    if kind in _RADIAL_FUNCTIONS:
        return KernelNode(form, kernel, columns, radial=_RADIAL_FUNCTIONS[kind](kernel))
    if form == "index" and len(columns) != 1:
        form = "module"
    return KernelNode(form, kernel, columns)


def expanded(node: KernelNode) -> KernelNode:
    """A multi-fidelity kernel as a tree of closed forms. Any other node is returned as it is."""
    kind = known_kind(node.module, _FIDELITY_FORMS) if node.form == "module" else None
    if kind is compat.LinearTruncatedFidelityKernel:
        try:
            return _linear_truncated(node)
        except Unsupported:
            return node
    if kind is None or len(node.columns) != 1:
        return node
    return replace(node, form=_FIDELITY_FORMS[kind])


def _linear_truncated(node: KernelNode) -> KernelNode:
    """unbiased + biased Σ truncated, with a term for each fidelity and one for the two together."""
    kernel, places = node.module, list(node.module.fidelity_dims)
    design = tuple(column for i, column in enumerate(node.columns) if i not in places)
    if not design or len(places) > 2 or len(design) + len(places) != len(node.columns):
        raise Unsupported("the fidelities are not one or two of several features")
    fidelities = tuple(node.columns[i] for i in places)
    subsets = [fidelities] if len(places) == 1 else [fidelities[:1], fidelities[1:], fidelities]
    terms = tuple(KernelNode("truncated", kernel, subset) for subset in subsets)
    factors = (
        KernelNode("sum", kernel, fidelities, terms),
        parse_kernel(kernel.covar_module_biased, design),
    )
    bias = KernelNode("product", kernel, node.columns, factors)
    unbiased = parse_kernel(kernel.covar_module_unbiased, design)
    return KernelNode("sum", kernel, node.columns, (unbiased, bias))
