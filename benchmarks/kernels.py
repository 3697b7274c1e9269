"""Which of a TensorFlow graph's ops would leave a GPU, by its kernel registry."""

from typing import Any

import tensorflow as tf
from tensorflow.python.framework import kernels, op_def_registry

_MOST_SIZES = 8  # numbers in a shape or a padding


def ops_that_leave_a_gpu(function: Any) -> set[tuple[str, ...]]:
    """Name, with their types, the ops that have no GPU kernel, or one that works on the host."""
    graph = function.graph
    graphs = [graph, *(inner.graph for inner in graph._functions.values())]  # noqa: SLF001
    operations = [operation for inner in graphs for operation in inner.get_operations()]
    return {
        (operation.type, *(tensor.dtype.name for tensor in operation.inputs[:1]))
        for operation in operations
        if _leaves(operation)
    }


def _leaves(operation: tf.Operation) -> bool:
    kernel = _gpu_kernel(operation.node_def)
    if kernel is None:
        return True
    # Sizes and axes are meant to lie on the host. Data is not.
    on_host = [tensor for name, tensor in _arguments(operation) if name in kernel.host_memory_arg]
    return any(map(_is_data, on_host))


def _gpu_kernel(node: Any) -> Any:
    def fits(constraint: Any) -> bool:
        wanted = node.attr[constraint.name]
        return not wanted.type or wanted.type in constraint.allowed_values.list.type

    registered = kernels.get_registered_kernels_for_op(node.op).kernel
    for device in ("GPU", "DEFAULT"):  # TensorFlow's own order
        for kernel in registered:
            if kernel.device_type == device and all(map(fits, kernel.constraint)):
                return kernel
    return None


def _arguments(operation: tf.Operation) -> list[tuple[str, tf.Tensor]]:
    """Pair each input and output with its name in the op's definition. A list has one name."""
    definition = op_def_registry.get(operation.type)
    attributes = operation.node_def.attr

    def names(arguments: Any) -> list[str]:
        def count(argument: Any) -> int:
            if argument.type_list_attr:
                return len(attributes[argument.type_list_attr].list.type)
            return attributes[argument.number_attr].i if argument.number_attr else 1

        return [argument.name for argument in arguments for _ in range(count(argument))]

    return [
        *zip(names(definition.input_arg), operation.inputs, strict=True),
        *zip(names(definition.output_arg), operation.outputs, strict=True),
    ]


def _is_data(tensor: tf.Tensor) -> bool:
    """Tell whether a tensor of numbers grows with the batch, or is large."""
    if tensor.op.type == "BroadcastGradientArgs":  # which lists axes
        return False
    if not (tensor.dtype.is_floating or tensor.dtype.is_integer or tensor.dtype.is_bool):
        return False
    size = tensor.shape.num_elements()
    return size is None or size > _MOST_SIZES
