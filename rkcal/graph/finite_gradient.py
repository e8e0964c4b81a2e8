"""A graph for f whose gradient is finite wherever its value is.

At x = 0, the chain rule for (x/K)ⁿ, √(ηx) or exp(−η/x) multiplies zero by infinity, as it does after an
overflow and in the branch that a `where` leaves out. Such a path carries no change of η to f, so its share of
the gradient is zero. PyTensor makes it NaN, and then sums it with every other row's. Here each elementwise
operation drops such a share before it is summed, which is the rule of `rkcal.compiled.tape.backward`.
"""

import inspect

import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import io_toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

_Variables = list[TensorVariable]

# PyTensor 3 renamed the argument that replaces an operation's gradient.
_OVERRIDE = (
    "pullback" if "pullback" in inspect.signature(OpFromGraph.__init__).parameters else "lop_overrides"
)


class _DropNonFinite(ViewOp):
    """The identity, whose gradient is zero wherever it would be NaN or infinite."""

    def pullback(self, inputs: _Variables, outputs: _Variables, gradients: _Variables) -> _Variables:
        (gradient,) = gradients
        return [pt.switch(pt.isnan(gradient) | pt.isinf(gradient), 0.0, gradient)]

    L_op = pullback  # PyTensor 2's name for it


def with_finite_gradient(eta: TensorVariable, values: TensorVariable) -> TensorVariable:
    """`values`, which depend on the input `eta`, as one operation that every backend expands in place.

    The gradient is attached to that operation because PyMC simplifies a graph before it differentiates it,
    which would remove a bare identity.
    """

    def pullback(inputs: _Variables, outputs: _Variables, gradients: _Variables) -> _Variables:
        gradient = pytensor.grad(None, eta, known_grads={_guarded(eta, values): gradients[0]})
        return [graph_replace(gradient, {eta: inputs[0]}, strict=False)]

    return OpFromGraph([eta], [values], inline=True, **{_OVERRIDE: pullback})(eta)


def _guarded(eta: TensorVariable, values: TensorVariable) -> TensorVariable:
    """A copy of the graph, with `_DropNonFinite` on each operand of an elementwise operation that η moves."""
    copies = {eta: eta}
    for node in io_toposort([eta], [values]):
        if not any(operand in copies for operand in node.inputs):
            continue
        operands = [copies.get(operand, operand) for operand in node.inputs]
        if isinstance(node.op, Elemwise):
            for i, operand in enumerate(node.inputs):
                if operand in copies and operand.dtype.startswith("float"):
                    # Broadcasting first keeps the rows apart until each has been looked at.
                    like_result = pytensor.gradient.disconnected_grad(node.outputs[0])
                    operands[i] = _DropNonFinite()(pt.second(like_result, operands[i]))
        copy = node.clone_with_new_inputs(operands, strict=False)
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return copies[values]
