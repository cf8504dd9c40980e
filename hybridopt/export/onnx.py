"""A learned block alone, from its inputs in their own units to its outputs in theirs."""

import functools
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ..base.errors import import_extra, listed, require_known, warn
from ..base.records import require
from ..learners import Regression
from ..model.model import Model
from ..prediction.interface import models_of
from ..results.lagged import LaggedFit
from ..results.predictor import Predictor
from ..results.unfitted import as_predictor
from .walk import to_expressions

_OPERATORS = {sp.Add: "Add", sp.Mul: "Mul", sp.Pow: "Pow", sp.Max: "Max", sp.Min: "Min"}
_OPERATORS |= {sp.exp: "Exp", sp.log: "Log", sp.tanh: "Tanh"}


def write(
    source: Model | Predictor | Regression, path: Path, block: str | None = None
) -> dict[Path, str | bytes]:
    onnx = import_extra("onnx", "onnx")
    members = _regressions(source, block)
    inputs = list(members[0].inputs)
    outputs = list(members[0].outputs)
    x = ca.SX.sym("x", len(inputs))
    count = itertools.count()
    mean = sum(member.expression(x) for member in members) / len(members)
    steps, values = to_expressions(ca.vertsplit(mean), lambda: sp.Symbol(f"w{next(count)}"))
    graph = _Graph(onnx)
    for i, symbol in enumerate(to_expressions(ca.vertsplit(x))[1]):
        graph.known[symbol] = graph.node("Gather", "inputs", graph.constant(np.array([i])), axis=1)
    for symbol, value in steps:
        graph.known[symbol] = graph.of(value)
    # An output that is a constant still needs one value per row.
    zero = graph.node("MatMul", "inputs", graph.constant(np.zeros((len(inputs), 1))))
    columns = [graph.of(v) if v.free_symbols else graph.node("Add", zero, graph.of(v)) for v in values]
    graph.nodes.append(onnx.helper.make_node("Concat", columns, ["outputs"], axis=1))
    ends = [
        [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["rows", len(entries)])]
        for name, entries in (("inputs", inputs), ("outputs", outputs))
    ]
    model = onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, "learned", *ends, graph.constants),
        producer_name="hybridopt",
        opset_imports=[onnx.helper.make_opsetid("", 17)],
        ir_version=8,
    )
    onnx.helper.set_model_props(model, {"inputs": json.dumps(inputs), "outputs": json.dumps(outputs)})
    return {path: model.SerializeToString()}


def _regressions(source: Model | Predictor | Regression, block: str | None) -> Sequence[Regression]:
    if isinstance(source, Regression | LaggedFit) and block is None:
        return [source if isinstance(source, Regression) else source.regression]
    predictor = as_predictor(source)  # type: ignore[arg-type]  # it refuses a regression
    require(
        len(models_of(predictor.record)) == 1,
        "onnx holds one learned block, and these members have different ones. "
        "Export one member (--member), or choose another format.",
    )
    blocks = list(predictor.model.learn)
    require(blocks, "onnx holds a learned block, and this model has none. Choose another format.")
    require(block or len(blocks) == 1, f"choose one learned block (--block): {listed(blocks)}.")
    block = blocks[0] if block is None else block
    require_known("learned block", [block], blocks)
    if correction := predictor.record.correction:
        warn(
            f"onnx holds the learned block alone, without the Gaussian-process correction of "
            f"{listed(correction.terms)}. Every other format has that."
        )
    outputs = [output.name for output in predictor.model.learn[block].outputs]
    if changed := listed(name for name in outputs if name in predictor.model.variables.effects_on):
        warn(
            f"onnx holds the learned block alone, without the effects on {changed}. Every other format has those."
        )
    return [member.system.learned[block] for member in predictor.record.members]


class _Graph:
    """Each value is a column. A weighted sum is one product of a matrix and a vector."""

    def __init__(self, onnx: ModuleType) -> None:
        self._onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.known: dict[Any, str] = {}

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        if (key := (operator, inputs)) not in self.known:
            self.known[key] = f"n{len(self.nodes)}"
            self.nodes.append(self._onnx.helper.make_node(operator, inputs, [self.known[key]], **attributes))
        return self.known[key]

    def constant(self, array: np.ndarray) -> str:
        self.constants.append(self._onnx.numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def of(self, value: sp.Expr) -> str:
        if value in self.known:
            return self.known[value]
        if not value.free_symbols:
            return self.constant(np.array([[float(value)]]))
        if value.is_Add:
            offset, terms = value.as_coeff_add(*value.free_symbols)
            products = [term.as_coeff_Mul() for term in terms]
            weights = {self.of(factor): float(weight) for weight, factor in products}
            columns = sorted(weights)
            matrix = self.node("Concat", *columns, axis=1)
            vector = np.array([[weights[k]] for k in columns])
            return self.node("Add", self.node("MatMul", matrix, self.constant(vector)), self.of(offset))
        operator = _OPERATORS[type(value)]
        terms = [self.of(term) for term in value.args]
        if len(terms) == 1:
            return self.node(operator, *terms)
        return functools.reduce(lambda a, b: self.node(operator, a, b), terms)
