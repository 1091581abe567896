"""The true mass-spring system, whose friction and spring differ from the filters' model."""

import numpy as np

from rspkf_ros.studies.batch import Array

PERIOD, STIFFNESS, DAMPING, GRAVITY, FORCE_VARIANCE = 0.1, 10.0, 0.5, 9.81, 0.25
"""For a mass of 1 kg."""

STEPS = 100


def move(state: Array, hardening: Array, kinetic: Array, static: Array) -> Array:
    """One forward Euler step of states of shape (trials, 2), with no outside force."""
    position, speed = state.T
    spring = STIFFNESS * position * (1 + (hardening * position) ** 2)
    at_rest = -np.clip(STIFFNESS * position, -static * GRAVITY, static * GRAVITY)
    friction = DAMPING * speed + np.where(speed != 0, kinetic * GRAVITY * np.sign(speed), at_rest)
    return state + PERIOD * np.stack([speed, -friction - spring], axis=1)


def simulate(trials: int, random: np.random.Generator) -> Array:
    """States of shape (trials, STEPS, 2). At low friction they grow, and may overflow."""
    hardening = random.uniform(0.01, 0.05, trials)
    kinetic, static = random.uniform(0.3, 0.8, (2, trials))
    states = np.empty((trials, STEPS, 2))
    states[:, 0] = random.normal((3.0, 0.0), np.sqrt(0.1), (trials, 2))
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(1, STEPS):
            states[:, step] = move(states[:, step - 1], hardening, kinetic, static)
            states[:, step, 1] += PERIOD * random.normal(0, np.sqrt(FORCE_VARIANCE), trials)
    return states
