"""Algorithm 1 of Yi and Zorzi, transcribed line by line. It shares no code with the package."""

import itertools
import math

import numpy as np
from numpy.polynomial.hermite_e import HermiteE, hermeroots


def unscented(n, alpha, beta, kappa):
    lam = alpha**2 * (kappa + n) - n
    points = np.vstack([math.sqrt(lam + n) * np.eye(n), -math.sqrt(lam + n) * np.eye(n), [0] * n])
    mean_weights = np.append(np.full(2 * n, 1 / (2 * (n + lam))), lam / (n + lam))
    return points, mean_weights, mean_weights + np.eye(2 * n + 1)[-1] * (1 - alpha**2 + beta)


def cubature(n):
    weights = np.full(2 * n, 1 / (2 * n))
    return math.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]), weights, weights


def gauss_hermite(n, order):
    points = np.array(list(itertools.product(hermeroots([0] * order + [1]), repeat=n)))
    terms = math.factorial(order) / (order * HermiteE.basis(order - 1)(points)) ** 2
    return points, terms.prod(axis=1), terms.prod(axis=1)


def gamma(product, theta):
    """γ of P, or of P W."""
    shrunk = np.eye(len(product)) - theta * product
    return 0.5 * (np.linalg.slogdet(shrunk)[1] + np.trace(np.linalg.inv(shrunk)) - len(product))


def find_theta(product, c):
    low, high = 0.0, 1 / np.linalg.eigvals(product).real.max()
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if gamma(product, middle) < c else (low, middle)
    return low


def transform(rule, mean, covariance, function):
    unit, mean_weights, weights = rule
    offsets = unit @ np.linalg.cholesky(covariance).T
    images = np.array([function(mean + offset) for offset in offsets])
    average = mean_weights @ images
    spread = images - average
    return average, (weights * spread.T) @ spread, (weights * offsets.T) @ spread


def update(rule, mean, covariance, h, noise, y, c, weights="identity"):
    expected, k_y, k_xy = transform(rule, mean, covariance, h)
    gain = k_xy @ np.linalg.inv(k_y + noise)
    posterior = covariance - gain @ (k_y + noise) @ gain.T
    if weights == "measured":
        slope = k_xy.T @ np.linalg.inv(covariance)
        w = slope.T @ np.linalg.inv(noise) @ slope
    else:
        w = np.eye(len(mean)) if weights == "identity" else np.diag(weights)
    theta = find_theta(posterior @ w, c) if c else 0.0
    return mean + gain @ (y - expected), np.linalg.inv(np.linalg.inv(posterior) - theta * w), theta


def predict(rule, mean, covariance, f, noise):
    average, spread, _ = transform(rule, mean, covariance, f)
    return average, spread + noise
