"""Linear control, in two spellings, and a powered landing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

import jaxcfp as cfp
from bench.structured.family import Family, worst

STATES, INPUTS = 10, 3
STATE_LIMIT, INPUT_LIMIT, EFFORT = 1.0, 0.5, 0.1


class Tracking(NamedTuple):
    """Lightly damped oscillators, and targets that keep some bounds active at every horizon."""

    A: np.ndarray
    B: np.ndarray
    targets: np.ndarray
    start: np.ndarray

    @classmethod
    def of(cls, stages: int) -> "Tracking":
        generator = np.random.default_rng(0)
        skew = generator.normal(size=(STATES, STATES))
        A = 0.98 * scipy.linalg.expm(0.03 * (skew - skew.T))
        B = 0.2 * generator.normal(size=(STATES, INPUTS))
        rates, phases = generator.uniform(0.02, 0.2, STATES), generator.uniform(0, 6, STATES)
        targets = 1.5 * np.sin(np.arange(stages)[:, None] * rates + phases)
        # A contracts, so from inside the unit ball it is feasible to do nothing.
        start = generator.normal(size=STATES)
        return cls(A, B, targets, 0.9 * start / np.linalg.norm(start))

    def cost(self, states: Any, inputs: Any) -> Any:
        return ((states - self.targets) ** 2).sum() + EFFORT * (inputs**2).sum()

    def violation(self, states: np.ndarray, inputs: np.ndarray) -> float:
        slips = states - np.vstack([self.start, states[:-1]]) @ self.A.T - inputs @ self.B.T
        return worst(abs(slips), abs(states) - STATE_LIMIT, abs(inputs) - INPUT_LIMIT)

    def dynamics(self) -> Any:
        stages = len(self.targets)
        now = sp.kron(sp.identity(stages), np.hstack([-self.B, np.eye(STATES)]))
        before = sp.kron(sp.eye(stages, k=-1), np.hstack([0 * self.B, self.A]))
        dynamics = sp.csr_matrix(now - before)
        dynamics.eliminate_zeros()
        return dynamics

    def model(self, cp: Any) -> tuple[Any, dict[str, Any]]:
        """One vector, stage by stage, in which peers can find the chain."""
        stages = len(self.targets)
        tiled = lambda *values: np.tile(np.repeat(values, [INPUTS, STATES]), stages)
        limits = tiled(INPUT_LIMIT, STATE_LIMIT)
        z = cp.Variable(len(limits), bounds=[-limits, limits])
        table = cp.reshape(z, (stages, INPUTS + STATES), order="C")
        inputs, states = table[:, :INPUTS], table[:, INPUTS:]
        drift = np.pad(self.A @ self.start, (0, STATES * (stages - 1)))
        squares = cp.quad_form(z, sp.diags(tiled(EFFORT, 1.0), format="csc"), assume_PSD=True)
        pull = np.pad(self.targets, ((0, 0), (INPUTS, 0))).ravel()
        cost = squares - 2 * pull @ z + pull @ pull
        problem = cp.Problem(cp.Minimize(cost), [self.dynamics() @ z == drift])
        return problem, {"states": states, "inputs": inputs}


def starts(count: int) -> np.ndarray:
    """As far from the origin as that of `Tracking`."""
    drawn = np.random.default_rng(0).normal(size=(count, STATES))
    return 0.9 * drawn / np.linalg.norm(drawn, axis=1, keepdims=True)


def control(stages: int = 300) -> Family:
    """States and inputs are both variables. theta is the start."""
    task = Tracking.of(stages)

    def make(start: Any) -> Any:
        def dynamics(x: Any) -> Any:
            return x["states"][1:] - x["states"][:-1] @ task.A.T - x["inputs"] @ task.B.T

        problem = cfp.Problem(
            cfp.Equal(lambda x: x["states"][0] - start),
            cfp.Equal(dynamics),
            cfp.Preimage(cfp.Box(-STATE_LIMIT, STATE_LIMIT), lambda x: x["states"][1:]),
            cfp.Preimage(cfp.Box(-INPUT_LIMIT, INPUT_LIMIT), lambda x: x["inputs"]),
        )
        x0 = {"states": jnp.zeros((stages + 1, STATES)), "inputs": jnp.zeros((stages, INPUTS))}
        return lambda x: task.cost(x["states"][1:], x["inputs"]), problem, x0

    def model(cp: Any) -> Any:
        problem, x = task.model(cp)
        return problem, x | {"states": cp.vstack([task.start[None], x["states"]])}

    def violation(x: Any) -> float:
        return worst(abs(x["states"][0] - task.start), task.violation(x["states"][1:], x["inputs"]))

    return Family(task.start, make, model, violation, "staged")


def rollout(stages: int = 300) -> Family:
    """The same task in the inputs alone. Peers still get the sparse form."""
    task = Tracking.of(stages)

    def make(start: Any) -> Any:
        def states(inputs: Any) -> Any:
            def step(state: Any, push: Any) -> Any:
                state = task.A @ state + task.B @ push
                return state, state

            return jax.lax.scan(step, start, inputs)[1]

        problem = cfp.Problem(
            cfp.Box(-INPUT_LIMIT, INPUT_LIMIT),
            cfp.Preimage(cfp.Box(-STATE_LIMIT, STATE_LIMIT), states),
        )
        return lambda u: task.cost(states(u), u), problem, jnp.zeros((stages, INPUTS))

    def model(cp: Any) -> Any:
        problem, x = task.model(cp)
        return problem, x["inputs"]

    def violation(inputs: Any) -> float:
        states = [task.start]
        for push in inputs:
            states.append(task.A @ states[-1] + task.B @ push)
        return task.violation(np.array(states[1:]), inputs)

    return Family(task.start, make, model, violation, "staged")


def landing(stages: int = 200) -> Family:
    """Least fuel, in metres and seconds. theta is the first position and velocity."""
    dt, drag, most_thrust, slope = 30 / stages, 0.02, 20.0, 1.0
    gravity = np.tile([0, 0, -9.81], (stages, 1))
    first = np.array([[400.0, 150, 500], [5, -35, -55]])

    def slips(x: Any, start: Any) -> list[Any]:
        position, velocity = x["position"], x["velocity"]
        mean = (velocity[1:] + velocity[:-1]) / 2
        return [
            position[1:] - position[:-1] - dt * mean,
            velocity[1:] - velocity[:-1] - dt * (x["thrust"] + gravity - drag * mean),
            position[0] - start[0],
            velocity[0] - start[1],
            position[-1],
            velocity[-1],
        ]

    def cones(x: Any, norm: Any) -> list[Any]:
        aloft = x["position"][1:-1]
        return [
            norm(x["thrust"], axis=1) - most_thrust,
            slope * norm(aloft[:, :2], axis=1) - aloft[:, 2],
        ]

    shapes = {"position": (stages + 1, 3), "velocity": (stages + 1, 3), "thrust": (stages, 3)}

    def make(start: Any) -> Any:
        problem = cfp.Problem(
            cfp.Equal(lambda x: jnp.vstack(slips(x, start))),
            lambda x: cones(x, jnp.linalg.norm)[0],
            lambda x: cones(x, jnp.linalg.norm)[1],
        )
        fuel = lambda x: dt * jnp.linalg.norm(x["thrust"], axis=1).sum()
        return fuel, problem, {name: jnp.zeros(shape) for name, shape in shapes.items()}

    def model(cp: Any) -> Any:
        x = {name: cp.Variable(shape) for name, shape in shapes.items()}
        # One cone serves both the fuel and the limit on thrust.
        burn, aloft = cp.Variable(stages), x["position"][1:-1]
        limits = [
            cp.SOC(burn, x["thrust"], axis=1),
            burn <= most_thrust,
            cp.SOC(aloft[:, 2], slope * aloft[:, :2], axis=1),
        ]
        dynamics = [slip == 0 for slip in slips(x, first)]
        return cp.Problem(cp.Minimize(dt * cp.sum(burn)), dynamics + limits), x

    violation = lambda x: worst(*map(abs, slips(x, first)), *cones(x, np.linalg.norm))
    return Family(first, make, model, violation, "conic")
