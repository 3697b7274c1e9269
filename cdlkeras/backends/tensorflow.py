"""TensorFlow, whose steps are graphs in which sizes may vary."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import keras
import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als.compiled import pair_products
from cdlkeras.backends.base import Backend, Entries
from cdlkeras.backends.batching import Batching
from cdlkeras.backends.replicas import Replicas
from cdlkeras.backends.tf_strategy import StrategyReplicas

_FLOATS_WORTH_SHARING = 1 << 21
_ALIGNMENT = 64  # bytes, which TensorFlow needs of memory that it is given
_DENSE_FORM = "_cdlkeras_dense"  # is set on a sparse tensor, as Keras sets a mask
_WithGradient = tuple[tf.Tensor, Callable[[tf.Tensor], object]]


class TensorFlow(Backend):
    """Its indices are int64, since it keeps int32 tensors, and so their slicing, on the host."""

    keeps_dense_bags = False
    steps_on_rows = True
    input_errors = (tf.errors.InvalidArgumentError,)

    # Devices

    def has_accelerator(self) -> bool:
        return bool(tf.config.get_visible_devices("GPU"))

    @contextmanager
    def exact_products(self) -> Iterator[None]:
        was_on = tf.config.experimental.tensor_float_32_execution_enabled()
        tf.config.experimental.enable_tensor_float_32_execution(False)
        try:
            yield
        finally:
            tf.config.experimental.enable_tensor_float_32_execution(was_on)

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, tf.errors.ResourceExhaustedError)

    def replicas(self, model: keras.Model | None = None) -> Replicas:
        strategy = tf.distribute.get_strategy() if model is None else model.distribute_strategy
        return StrategyReplicas(strategy)

    def on_device(self, device: str | None) -> AbstractContextManager[Any]:
        return nullcontext() if device is None else tf.device(device)

    # Arrays

    def to_tensor(self, array: np.ndarray) -> tf.Tensor:
        can_share = array.flags.carray and array.ctypes.data % _ALIGNMENT == 0
        if array.size < _FLOATS_WORTH_SHARING or not can_share or self.has_accelerator():
            return tf.constant(array)
        return tf.experimental.dlpack.from_dlpack(array.__dlpack__())

    def to_array(self, tensor: Any) -> np.ndarray:
        return np.asarray(tf.convert_to_tensor(tensor))

    def rows_of(self, table: Any, rows: tf.Tensor) -> tf.Tensor:
        # Gathering from a variable itself would make TensorFlow copy it at every later read.
        return tf.gather(tf.convert_to_tensor(table), rows)

    # Compiling

    def is_tracing(self) -> bool:
        return not tf.executing_eagerly()

    def outside_graphs(self) -> AbstractContextManager[Any]:
        return tf.init_scope()

    def jit(self, function: Callable[..., Any]) -> Callable[..., Any]:
        # Autograph would only add tracing time: there is no Python control flow on tensors.
        graphs = tf.function(function, autograph=False)
        # Asked for by name, a graph for each shape is not warned of as a mistake.
        return lambda *tensors: graphs.get_concrete_function(*tensors)(*tensors)

    def for_inference(
        self, function: Callable[[Any], Any], variables: Callable[[], Sequence[keras.Variable]]
    ) -> Callable[[Any], Any]:
        graphs = tf.function(function, autograph=False)

        def run(batch: dict[str, Any]) -> Any:
            specs = {form: _spec_of(form, values) for form, values in batch.items()}
            return graphs.get_concrete_function(specs)(batch)

        return run

    def with_gradients(
        self, function: Callable[[list[tf.Tensor]], tf.Tensor], inputs: list[tf.Tensor]
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(inputs)
            values = function(inputs)
        return values, tape.gradient(values, inputs)

    # A step

    def batches_for_fit(
        self, batching: Batching, first_epoch: int, step_data: Callable[[Any], Any]
    ) -> tf.data.Dataset:
        """Give the rows themselves, from a pipeline that a strategy can deal out to replicas."""
        items, size, steps, seed, targets = batching

        @tf.autograph.experimental.do_not_convert
        def epoch_batches(epoch: tf.Tensor) -> tf.data.Dataset:
            keys = tf.random.stateless_uniform([items], tf.stack([tf.cast(seed, tf.int64), epoch]))
            order = tf.gather(tf.argsort(keys), tf.range(steps * size) % items)
            return tf.data.Dataset.from_tensor_slices(tf.reshape(order, [steps, size]))

        @tf.autograph.experimental.do_not_convert
        def with_targets(rows: tf.Tensor) -> tuple[tf.Tensor, Any]:
            return rows, tf.nest.map_structure(lambda target: tf.gather(target, rows), targets)

        batches = tf.data.Dataset.counter(first_epoch).flat_map(epoch_batches)
        if targets is not None:
            batches = batches.map(with_targets)
        return batches.with_options(_pipeline_options())

    def batches_for_predict(
        self, take: Callable[[Any], Any], items: int, size: int
    ) -> tf.data.Dataset:
        batch_of = tf.autograph.experimental.do_not_convert(lambda rows: (take(rows),))
        rows = tf.data.Dataset.range(items).batch(size)
        return rows.map(batch_of).with_options(_pipeline_options())

    def for_rows(self, take: Callable[[np.ndarray], dict[str, Any]], rows: Any) -> dict[str, Any]:
        if tf.executing_eagerly():
            return super().for_rows(take, rows)
        with tf.init_scope():
            example = super().for_rows(take, np.zeros(1, np.int64))
        specs = {form: _spec_of(form, values) for form, values in example.items()}

        def parts_of(rows: np.ndarray) -> list[np.ndarray]:
            taken = take(rows)
            by_form = {form: _sparse_parts(x) if sp.issparse(x) else x for form, x in taken.items()}
            return tf.nest.flatten(by_form)

        part_specs = tf.nest.flatten(specs, expand_composites=True)
        parts = tf.numpy_function(parts_of, [rows], [spec.dtype for spec in part_specs])
        parts = [tf.ensure_shape(x, spec.shape) for x, spec in zip(parts, part_specs, strict=True)]
        return tf.nest.pack_sequence_as(specs, parts, expand_composites=True)

    def fused_adam_step(
        self, adam: Any, gradient: tf.Tensor, weight: Any, moments: Sequence[Any], rate: tf.Tensor
    ) -> None:
        momentum, velocity = moments
        step = tf.cast(adam.iterations + 1, tf.float32)
        tf.raw_ops.ResourceApplyAdam(
            var=weight.handle,
            m=momentum.value.handle,
            v=velocity.value.handle,
            beta1_power=tf.pow(adam.beta_1, step),
            beta2_power=tf.pow(adam.beta_2, step),
            lr=tf.cast(rate, tf.float32),
            beta1=adam.beta_1,
            beta2=adam.beta_2,
            epsilon=adam.epsilon,
            grad=gradient,
        )

    def subtract_in_step(self, weight: keras.Variable, change: tf.Tensor) -> None:
        def subtract(strategy: tf.distribute.Strategy, changes: Any) -> None:
            weight.value.assign_sub(strategy.experimental_local_results(changes)[0])

        tf.distribute.get_replica_context().merge_call(subtract, args=(change,))

    # Linear algebra

    def half_squared_norm(self, weight: keras.Variable) -> tf.Tensor:
        return tf.nn.l2_loss(weight.value)

    def solve_positive(self, systems: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        return tf.linalg.cholesky_solve(tf.linalg.cholesky(systems), right)

    # Sparse matrices

    def is_sparse(self, values: Any) -> bool:
        return isinstance(values, tf.SparseTensor)

    def to_sparse(self, matrix: sp.csr_array) -> tf.SparseTensor:
        return tf.SparseTensor(*_sparse_parts(matrix))

    def entries(self, sparse: tf.SparseTensor) -> Entries:
        # Not by `unstack`, whose only kernel for int64 runs on the host.
        return Entries(sparse.indices[:, 0], sparse.indices[:, 1], sparse.values)

    def with_values(self, sparse: tf.SparseTensor, values: tf.Tensor) -> tf.SparseTensor:
        result = sparse.with_values(values)
        result.set_shape(sparse.shape)
        return result

    def dense(self, values: Any) -> tf.Tensor:
        return tf.convert_to_tensor(super().dense(values))  # a gradient may be slices

    def words_of(self, tokens: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        is_first = tf.range(tf.shape(tokens, tf.int64)[1]) == 0
        places = tf.where((tokens != 0) | is_first)
        return places[:, 0], tf.gather_nd(tokens, places)

    def sparse_if_it_pays(self, values: Any) -> tf.SparseTensor:
        if self.is_sparse(values):
            return values
        sparse = tf.sparse.from_dense(values)
        sparse.set_shape(values.shape)
        setattr(sparse, _DENSE_FORM, values)
        return sparse

    def sparse_product(self, sparse: tf.SparseTensor, dense: tf.Tensor) -> tf.Tensor:
        if hasattr(sparse, _DENSE_FORM):  # so that a graph on dense input can be exported to ONNX
            return tf.matmul(getattr(sparse, _DENSE_FORM), dense)

        @tf.custom_gradient
        def product(dense: tf.Tensor) -> _WithGradient:
            return _times(sparse, dense), lambda upstream: _times(sparse, upstream, transpose=True)

        return product(tf.convert_to_tensor(dense))

    def products_at(self, pattern: tf.SparseTensor, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        rows, columns, _ = self.entries(pattern)

        @tf.custom_gradient
        def products(left: tf.Tensor, right: tf.Tensor) -> _WithGradient:
            def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                spread = pattern.with_values(upstream)
                return _times(spread, right), _times(spread, left, transpose=True)

            if self.has_accelerator():
                values = tf.reduce_sum(tf.gather(left, rows) * tf.gather(right, columns), axis=1)
                return values, gradient
            # On a CPU, those gathers would be a third of a step.
            arguments = [left, rows, right, columns]
            values = tf.numpy_function(pair_products, arguments, tf.float32, stateful=False)
            return tf.ensure_shape(values, [None]), gradient

        return products(left, tf.convert_to_tensor(right))


def _pipeline_options() -> tf.data.Options:
    options = tf.data.Options()
    # There is nothing to tune, and the tuner's thread can take seconds to close.
    options.autotune.enabled = False
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    return options


def _times(sparse: tf.SparseTensor, dense: tf.Tensor, transpose: bool = False) -> tf.Tensor:
    """Multiply through the CSR kernels, which on a CPU are several times the faster.

    The entries must be in row order. On a GPU, no row may hold a column twice.
    """
    matrix = tf.raw_ops.SparseTensorToCSRSparseMatrix(
        indices=sparse.indices, values=sparse.values, dense_shape=sparse.dense_shape
    )
    if transpose:
        # Faster than the product's own transpose_a.
        matrix = tf.raw_ops.SparseMatrixTranspose(input=matrix, type=sparse.dtype)
    result = tf.raw_ops.SparseMatrixMatMul(a=matrix, b=dense)
    return tf.ensure_shape(result, [None, dense.shape[1]])


def _sparse_parts(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    indices = np.column_stack(matrix.tocoo().coords).astype(np.int64)
    return indices, matrix.data, np.array(matrix.shape, np.int64)


def _spec_of(form: str, values: Any) -> tf.TypeSpec:
    """Describe any number of items in one form. Tokens may also have any length."""
    shape = [None, None] if form == "tokens" else [None, *values.shape[1:]]
    kind = tf.SparseTensorSpec if isinstance(values, tf.SparseTensor) else tf.TensorSpec
    return kind(shape, values.dtype)


BACKEND = TensorFlow()
