"""Sparse matrix products, through TensorFlow's CSR kernels.

On a CPU they are several times faster than `tf.sparse.sparse_dense_matmul`, which was most of a
training step. Entries must be in row order.
"""

from collections.abc import Callable

import tensorflow as tf

from cdlkeras.als.graphs import has_gpu

_WithGradient = tuple[tf.Tensor, Callable[[tf.Tensor], object]]


def as_sparse(bag: tf.Tensor | tf.SparseTensor) -> tf.SparseTensor:
    """Make a bag sparse, if it is not."""
    return bag if isinstance(bag, tf.SparseTensor) else tf.sparse.from_dense(bag)


def sparse_product(sparse: tf.SparseTensor, dense: tf.Tensor) -> tf.Tensor:
    """Compute `sparse @ dense`, with a gradient for `dense`."""

    @tf.custom_gradient
    def product(dense: tf.Tensor) -> _WithGradient:
        return _times(sparse, dense), lambda upstream: _times(sparse, upstream, transpose=True)

    return product(tf.convert_to_tensor(dense))


def products_at(pattern: tf.SparseTensor, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """Compute `left @ right.T` at the pattern's entries only."""

    @tf.custom_gradient
    def products(left: tf.Tensor, right: tf.Tensor) -> _WithGradient:
        def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            spread = pattern.with_values(upstream)
            return _times(spread, right), _times(spread, left, transpose=True)

        rows, columns = tf.unstack(pattern.indices, num=2, axis=1)
        if has_gpu():
            values = tf.reduce_sum(tf.gather(left, rows) * tf.gather(right, columns), axis=1)
            return values, gradient
        from cdlkeras.als.compiled import pair_products  # brings Numba

        # On a CPU, those gathers would be a third of a step.
        values = tf.numpy_function(pair_products, [left, rows, right, columns], tf.float32, False)
        return tf.ensure_shape(values, [None]), gradient

    return products(left, tf.convert_to_tensor(right))


def _times(sparse: tf.SparseTensor, dense: tf.Tensor, transpose: bool = False) -> tf.Tensor:
    matrix = tf.raw_ops.SparseTensorToCSRSparseMatrix(
        indices=sparse.indices, values=sparse.values, dense_shape=sparse.dense_shape
    )
    if transpose:
        # Faster than the product's own transpose_a.
        matrix = tf.raw_ops.SparseMatrixTranspose(input=matrix, type=sparse.dtype)
    result = tf.raw_ops.SparseMatrixMatMul(a=matrix, b=dense)
    return tf.ensure_shape(result, [None, dense.shape[1]])
