"""Recording the tensor operations of a function, so that an exporter can follow them.

torch's exporter runs a model on stand-ins for tensors, which have no values and cannot be
MetaTensors. A bundle's steps need both. So the steps run once on real tensors, and the exporter is
given a replay of what they did. torch's own recorder, ``make_fx``, loses track of a tensor when it
becomes a MetaTensor. This one knows a tensor by the memory that it views.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor, UntypedStorage
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from mbfc.backend.metatensors import plain
from mbfc.backend.recording import recording


@dataclass(frozen=True, eq=False)
class _Slot:
    """Stands for a tensor in a recording. Views of one storage have the same ``memory``."""

    memory: int


@dataclass(frozen=True)
class _Step:
    """One operation. Its arguments are ``(args, kwargs)``, with slots in place of tensors."""

    operation: Callable[..., Any]
    arguments: tuple[Any, Any]
    results: list[_Slot]


@dataclass(frozen=True)
class Graph:
    """A recording. Call it with tensors of the shapes that it was recorded with."""

    inputs: list[_Slot]
    steps: list[_Step]
    output: _Slot

    def __call__(self, inputs: Sequence[Tensor]) -> Tensor:
        tensors = dict(zip(self.inputs, inputs, strict=True))
        for step in self.steps:
            args, kwargs = tree_map_only(_Slot, tensors.__getitem__, step.arguments)
            results = _tensors_in(step.operation(*args, **kwargs))
            tensors.update(zip(step.results, results, strict=True))
        return tensors[self.output]


def record(compute: Callable[[], Tensor], inputs: Sequence[Tensor]) -> Graph:
    """Run a function, and return how its result follows from some of the tensors that it uses."""
    recorder = _Recorder()
    input_slots = [recorder.new_slot(tensor) for tensor in inputs]
    with recording(), recorder:
        result = compute()
    output = recorder.slot_of(result)
    return Graph(input_slots, _leading_to(output, recorder.steps), output)


class _Recorder(TorchDispatchMode):
    """While it is entered, torch passes every operation on tensors through it."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[_Step] = []
        self._slot_count = 0
        self._views: WeakKeyDictionary[UntypedStorage, dict[Any, _Slot]] = WeakKeyDictionary()

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        arguments = tree_map_only(Tensor, self.slot_of, (args, kwargs or {}))
        result = operation(*args, **(kwargs or {}))
        results = [self.new_slot(tensor) for tensor in _tensors_in(result)]
        self.steps.append(_Step(operation, arguments, results))
        return result

    def new_slot(self, tensor: Tensor) -> _Slot:
        """Note that a tensor has been made or changed."""
        views = self._views.setdefault(tensor.untyped_storage(), {})
        self._slot_count += 1
        memory = next(iter(views.values())).memory if views else self._slot_count
        views[_layout(tensor)] = _Slot(memory)
        return views[_layout(tensor)]

    def slot_of(self, tensor: Tensor) -> _Slot:
        """Return a tensor's slot. One that no operation has made is a constant."""
        known = self._views.get(tensor.untyped_storage(), {}).get(_layout(tensor))
        if known is not None:
            return known
        slot = self.new_slot(tensor)
        # Each replay gets a copy, since later steps may write into it.
        self.steps.append(_Step(Tensor.clone, ((plain(tensor).clone(),), {}), [slot]))
        return slot


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def _tensors_in(result: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]


def _leading_to(output: _Slot, steps: list[_Step]) -> list[_Step]:
    """Drop the steps that the output does not depend on, such as those of checks and warnings."""
    needed, kept = {output.memory}, []
    for step in reversed(steps):
        if any(slot.memory in needed for slot in step.results):
            kept.append(step)
            arguments = tree_leaves(step.arguments)
            needed.update(slot.memory for slot in arguments if isinstance(slot, _Slot))
    return kept[::-1]
