"""The graph that stands for a correction layer while torch exports it."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor, nn

from mbfc.errors import MbfcWarning, require
from mbfc.networks.graphs import Graph, record

FieldFinder = Callable[[Tensor, nn.Module], Tensor]  # From a batch and a network to the fields.
_TOLERANCE = 1e-3  # Of the log field, between the graph and the steps themselves.


def graph_of(
    find_fields: FieldFinder, make_network: Callable[[], nn.Module], shape: Sequence[int]
) -> Graph:
    """Record how the fields of a batch are found.

    Args:
        find_fields: What to record.
        make_network: Returns a network on the CPU to record it with. The layer's own will not do,
            since the exporter has replaced its weights by stand-ins.
        shape: That of the batch.

    Returns:
        A graph whose inputs are the batch, and then the values of the network's state dict.
    """
    # An exporter takes over only the thread that it runs in, so tensors are real in a new one.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: _checked_graph(find_fields, make_network(), shape)).result()


def _checked_graph(find_fields: FieldFinder, network: nn.Module, shape: Sequence[int]) -> Graph:
    weights = list(network.state_dict().values())
    first = _phantom(shape, radius=0.9, slope=0.2)
    second = 300 * _phantom(shape, radius=0.6, slope=-0.5)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", MbfcWarning)  # They would be about the phantoms.
        graph = record(lambda: find_fields(first, network), [first, *weights])
        # A step that leaves torch freezes a value of the first phantom, which the second reveals.
        gap = graph([second, *weights]).log() - find_fields(second, network).log()
    require(
        gap.abs().max() < _TOLERANCE,
        "this method cannot be exported as a layer, since its steps are not all tensor operations. "
        "Use deepn4 or ubc, or export only the bundle's network.",
    )
    return graph


def _phantom(shape: Sequence[int], *, radius: float, slope: float) -> Tensor:
    """Return a batch of shaded ellipsoids with shells of two tissues, in a faint background."""
    axes = [torch.linspace(-1, 1, length + 2)[1:-1] for length in shape[2:]]
    places = torch.stack(torch.meshgrid(axes, indexing="ij"))
    distance = places.norm(dim=0) / radius
    tissues = (distance < 1) * (1 + 0.3 * torch.cos(9 * distance))
    return (0.02 + tissues * torch.exp(slope * places.sum(0))).expand(*shape).clone()
