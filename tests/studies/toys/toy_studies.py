"""Studies of the shape that free energies need, on a spring whose answers are known.

`spring` fits a stiffness, freezes it, and samples <x²> = T/k at several temperatures until the
error is small enough. A check then shows that the first fit was wrong, so it fits and samples
again. `period` takes the frozen model from it.
"""

import math
import time

import numpy as np

from aimd_flows.studies import Block, Study, Summary

TRUE_STIFFNESS = 2.0


def fit_spring(job, reach):
    """Beyond 1 the true force is linear. Within it, a fit finds half the stiffness."""
    for _ in job.remaining():
        x = reach * job.rng.uniform(0.5, 1)
        job.commit([x, -TRUE_STIFFNESS * x * (1 if x > 1 else 0.5)])
    x, force = np.transpose(job.items)
    return {"stiffness": float(-(x @ force) / (x @ x))}


def sample(job, model, temperature, pause_s):
    """A Markov chain, so that each item depends on the one before it and on the random state."""
    width = math.sqrt(temperature / model["stiffness"])
    for _ in job.remaining():
        chain = [job.carried or 0.0]
        for kick in job.rng.normal(size=50):
            chain.append(0.6 * chain[-1] + 0.8 * width * kick)
        time.sleep(pause_s)
        job.commit(np.mean(np.square(chain[1:])), carry=chain[-1])
    return np.array(job.items) / temperature


def force_error(job, model):
    return abs(model["stiffness"] - TRUE_STIFFNESS)


def mean_and_error(results):
    blocks = np.concatenate(results)
    return blocks.mean(), blocks.std(ddof=1) / math.sqrt(len(blocks))


class Fit(Study):
    kind = "spring-fit"

    class Keys(Block):
        reach: float = 1.0

    def plan(self):
        return {"model": (yield self.job("labels", fit_spring, length=4, reach=self.keys.reach))}

    def summarise(self, job, model):
        return Summary(model, model=model)


class Spring(Study):
    kind = "spring"

    class Keys(Block):
        temperatures: list[float] = [1.0, 2.0, 3.0]
        pause_s: float = 0.0

    def plan(self):
        for reach in (1.0, 4.0):
            model = (yield self.part(Fit, "fit", reach=reach)).model
            windows = [
                self.job(
                    f"window{number}",
                    sample,
                    length=4,
                    seconds_per_item=self.keys.pause_s,
                    model=model,
                    temperature=temperature,
                    pause_s=self.keys.pause_s,
                )
                for number, temperature in enumerate(self.keys.temperatures)
            ]
            windows, _ = yield self.extend_to_target(windows, mean_and_error)
            if (yield self.job("check", force_error, model=model)) < 1e-9:
                break
        return {"windows": windows, "model": model}

    def summarise(self, job, windows, model):
        pairs = zip(windows, self.keys.temperatures, strict=True)
        mean, error = mean_and_error([np.array(job.items_of(x)) / kelvin for x, kelvin in pairs])
        values = {"compliance": mean, "compliance_error": error, "blocks": windows[0].length}
        return Summary(values, model=model)


class Period(Study):
    kind = "period"

    def plan(self):
        yield []
        return {"stiffness": self.source.model["stiffness"]}

    def summarise(self, job, stiffness):
        return Summary({"period": 2 * math.pi / math.sqrt(stiffness)})


class Fickle(Study):
    """Its plan breaks the rule: it never asks for the same job twice."""

    kind = "fickle"

    def plan(self):
        yield self.job("check", force_error, model={"stiffness": time.time()})
