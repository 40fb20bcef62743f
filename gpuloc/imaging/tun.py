import json
import os

P = {
    "cap": 2.0,
    "lo": 0.3,
    "nstd": 0.5,
    "sib": 9,
    "gate": 1.5,
    "core": 0.75,
    "wS": 1.5,
    "gam": 0.7,
    "cell": 0.4,
    "trials": 0.0,
    "rs": 0.7,
    "rw": 1.0,
    "pick": 0.3,
    "clear": 0.7,
    "persist": 0.0,
    "tb": 3.5,
    "sps": 5,
    "rival": 0.9,
    "far": 0.25,
    "sharp": 0.0,
}
P.update(json.loads(os.environ.get("TUN", "{}")))
