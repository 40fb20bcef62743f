"""Export and annotate, in SeisBench's environment: peer_annotate.py WEIGHTS RECORDS PAGE.

It writes NAME.onnx with the lines that the page shows, and NAME.mseed, into the current folder.
"""

import re
import sys
from pathlib import Path

import obspy
import seisbench.models
import torch

weights, records, page = sys.argv[1:]
export = re.findall(r"```python\n(.*?)```", Path(page).read_text(), re.DOTALL)[1]
torch.set_num_threads(1)
torch.manual_seed(0)
models = {
    "phasenet": seisbench.models.PhaseNet.load(weights),
    "eqtransformer": seisbench.models.EQTransformer(),
}
# With the weights that it starts with, its output would be constant.
for layer in models["eqtransformer"].modules():
    if isinstance(layer, torch.nn.Conv1d):
        torch.nn.init.kaiming_normal_(layer.weight)
for name, model in models.items():
    exec(export.replace("phasenet.onnx", f"{name}.onnx"), {"model": model.eval()})
    model.filter_args, model.filter_kwargs = ("highpass",), {"freq": 1.0}
    blind = round(model.in_samples / 12)
    options = {"overlap": model.in_samples // 2, "blinding": (blind, blind)}
    found = model.annotate(obspy.read(f"{records}/{name}.in"), **options)
    for trace in found:
        trace.stats.channel = trace.stats.channel.rpartition("_")[2][:3]
    found.write(f"{name}.mseed")
