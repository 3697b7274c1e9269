"""Which of a graph's ops would leave a GPU, by TensorFlow's kernel registry."""

from typing import Any

import tensorflow as tf
from tensorflow.python.framework import kernels

# Index arithmetic on a batch's rows, which is tiny and stays on the host.
ON_THE_HOST = {"RaggedRange"}


def ops_without_gpu_kernels(function: Any) -> set[tuple[str, ...]]:
    graph = function.graph.as_graph_def()
    nodes = [*graph.node, *(node for inner in graph.library.function for node in inner.node_def)]

    def gpu_kernels(node: Any) -> list[Any]:
        def fits(constraint: Any) -> bool:
            wanted = node.attr[constraint.name]
            return not wanted.type or wanted.type in constraint.allowed_values.list.type

        found = kernels.get_registered_kernels_for_op(node.op).kernel
        return [
            k for k in found if k.device_type in ("GPU", "DEFAULT") and all(map(fits, k.constraint))
        ]

    def reads_data_on_the_host(node: Any) -> bool:
        """A gather or slice of a stored array, whose GPU kernel keeps that array in host memory."""
        if node.op not in ("GatherV2", "StridedSlice") or node.input[0] not in stored:
            return False
        kind, array = ("Tparams", "params") if node.op == "GatherV2" else ("T", "input")
        on_host = (array in kernel.host_memory_arg for kernel in gpu_kernels(node))
        return node.attr[kind].type == tf.int32 or any(on_host)

    stored = {node.name for node in graph.node if node.op == "Placeholder"}
    stored |= {x.name for inner in graph.library.function for x in inner.signature.input_arg}
    return {
        (node.op, *(tf.as_dtype(value.type).name for value in node.attr.values() if value.type))
        for node in nodes
        if node.op not in ON_THE_HOST and (not gpu_kernels(node) or reads_data_on_the_host(node))
    }
