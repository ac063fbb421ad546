"""How much of the Al-5083 posterior lies in its thin arm, where x_m is small.

nautilus finds the evidence of that arm and of the rest, each by itself, so that neither can be lost
beside the other. It takes about twenty minutes.

python benchmarks/flyer_arms.py
"""

from dataclasses import replace
from pathlib import Path

import nautilus
import numpy as np

from calframe._calibration.budget import assemble
from calframe._calibration.calibrate import conclude
from calframe._studies.study import open_study
from calframe_samplers import AdaptiveSampler

STUDY = Path(__file__).resolve().parents[1] / "examples" / "al5083_flyer" / "study.yaml"
EDGE = 0.15


def evidence(density, low, high):
    """The log evidence of the part where x_m lies between these shares of its range."""
    axis = density.parameters.names.index("x_m")

    def likelihood(cube):
        points, made = density.from_cube(cube)
        points[:, axis] = low + (high - low) * points[:, axis]
        return density(points) - made

    options = {"n_live": 1000, "n_networks": 2, "vectorized": True, "pass_dict": False, "seed": 0}
    nested = nautilus.Sampler(lambda cube: cube, likelihood, n_dim=density.dimension, **options)
    nested.run(n_eff=1000, discard_exploration=True)
    print(f"x_m from {low} to {high}: {nested.n_like} evaluations", flush=True)
    return nested.log_z + np.log(high - low)


class Comparing(AdaptiveSampler):
    def sample(self, density, rng):
        arm, rest = evidence(density, 0, EDGE), evidence(density, EDGE, 1)
        print(f"By the evidence, the arm holds {1 / (1 + np.exp(rest - arm)):.0%}", flush=True)
        return super().sample(density, rng)


if __name__ == "__main__":
    study = open_study(STUDY)[0]
    keys = replace(study.keys, estimator={"name": "bayes_ko", "sampler": Comparing()})
    fitted = conclude(assemble(keys, study.read_data(), study.folder), 0.0).fitted
    (variable,) = [own for own in fitted.space.variables if own.name == "x_m"]
    share = np.mean(fitted.chains["x_m"] < variable.low + EDGE * (variable.high - variable.low))
    print(f"By the default sampler, it holds {share:.0%}")
