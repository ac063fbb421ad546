"""Studies for Sobol indices and history matching, with their closed forms."""

import numpy as np
import yaml

ISHIGAMI = "np.sin(theta[0]) * (1 + 0.1 * theta[2] ** 4) + 7 * np.sin(theta[1]) ** 2"
ISHIGAMI_BOX = {name: [-np.pi, np.pi] for name in "abc"}
ISHIGAMI_INDICES = {"first": [0.313905, 0.442411, 0], "total": [0.557589, 0.442411, 0.243684]}

A = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
G = f"np.prod((np.abs(4 * theta - 2) + {A.tolist()}) / np.add(1, {A.tolist()}))"
G_BOX = {f"u{i}": [0, 1] for i in range(8)}
_V = 1 / (3 * (1 + A) ** 2)
G_INDICES = {
    "first": _V / (np.prod(1 + _V) - 1),
    "total": _V * np.prod(1 + _V) / (1 + _V) / (np.prod(1 + _V) - 1),
}


def study(folder, formula, parameters, field=None, sd="estimate", **keys):
    """Writes a study of `formula` in x and theta. `field` has the columns of its measurements."""
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(f"import numpy as np\ndef f(x, theta): return {formula}")
    own = {"parameters": parameters, "simulator": {"function": "model.py:f"}, "report": False}
    if field:
        table, header = np.column_stack([*field.values()]), ",".join(field)
        np.savetxt(folder / "field.csv", table, delimiter=",", header=header, comments="")
        own["data"] = {"path": "field.csv", "response": "y", "noise_sd": sd}
        own["inputs"] = [name for name in field if name != "y"] or None
    own |= {"output_dir": "outputs", **keys}
    (folder / "study.yaml").write_text(yaml.safe_dump(own, sort_keys=False))
    return folder / "study.yaml"


def misses(record, expected):
    """The largest error of an index, and whether each lies in its interval."""
    errors, inside = [], []
    for kind, values in expected.items():
        errors += [*np.abs(np.subtract([*record[kind]["y"].values()], values))]
        low, high = np.transpose([*record[f"{kind}_interval"]["y"].values()])
        inside += [*((low <= values) & (values <= high))]
    return max(errors), inside


def decay_match(folder, outputs, seed, **keys):
    """A decay with a = 2 and k = 1.3, measured at this many times with a known noise."""
    x = np.linspace(0, 3, outputs + 2)[1:-1]
    y = 2 * np.exp(-1.3 * x) + np.random.default_rng(seed).normal(0, 0.05, outputs)
    box = {"a": [1.999, 2.001] if outputs == 1 else [0.5, 4], "k": [0.2, 3]}
    keys = {"inputs": {"x": [0, 3]}, "seed": seed, **keys}
    return study(
        folder, "theta[0] * np.exp(-theta[1] * x[:, 0])", box, {"x": x, "y": y}, 0.05, **keys
    )
