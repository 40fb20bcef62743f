"""A picker with no weights, whose answers can be worked out by hand."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

SAMPLES = 1201
FACTS = {"component_order": "ZNE", "labels": "P,S", "sampling_rate": "100", "norm": "std"}


def write_picker(path, *, batch="n", channels_last=False, squash="Tanh", gain=1, **facts):
    """P is tanh(Z² / 50), and S is tanh((N² + E²/4) / 50). A fact given as None is left out."""
    mix = np.array([[1, 0, 0], [0, 1, 0.25]], np.float32) * gain / 50
    shape = [batch, SAMPLES, 3] if channels_last else [batch, 3, SAMPLES]
    nodes = [
        helper.make_node("Mul", ["x", "x"], ["power"]),
        helper.make_node(
            "MatMul", ["power", "mix"] if channels_last else ["mix", "power"], ["sum"]
        ),
        helper.make_node(squash, ["sum"], ["p"]),
    ]
    graph = helper.make_graph(
        nodes,
        "tiny",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("p", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(mix.T.copy() if channels_last else mix, "mix")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    helper.set_model_props(model, {k: v for k, v in (FACTS | facts).items() if v is not None})
    onnx.save(model, path)
    return path
