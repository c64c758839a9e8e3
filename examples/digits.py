"""Multinomial logistic regression on scikit-learn's digits, with no hand-written gradient."""

import time

import jax
import jax.numpy as jnp
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import jmize

AGREEMENT = 1e-6


def loss(model: dict[str, jax.Array], images: jax.Array, labels: jax.Array) -> jax.Array:
    """scikit-learn's objective for C = 1, per sample: cross-entropy plus a ridge on the weights."""
    log_odds = jax.nn.log_softmax(images @ model["weights"] + model["bias"])
    entropy = -jnp.sum(log_odds * jax.nn.one_hot(labels, 10))
    return (entropy + jnp.sum(model["weights"] ** 2) / 2) / len(labels)


def main() -> None:
    """Fit the model both ways, and fail if the two optima differ."""
    jax.config.update("jax_enable_x64", True)
    images, labels = load_digits(return_X_y=True)
    images = images / 16

    began = time.perf_counter()
    start = {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}
    res = jmize.minimize(loss, start, args=(images, labels))
    print(f"{res}\n{res.message} ({time.perf_counter() - began:.1f} s with compilation)\n")

    fitted = LogisticRegression(C=1, tol=1e-10, max_iter=10_000).fit(images, labels)
    theirs = {"weights": fitted.coef_.T, "bias": fitted.intercept_}
    print(f"{'':14}{'objective':>16}{'accuracy':>10}")
    for name, model in (("jmize", res.par), ("scikit-learn", theirs)):
        accuracy = jnp.mean(jnp.argmax(images @ model["weights"] + model["bias"], axis=1) == labels)
        print(f"{name:14}{loss(model, images, labels):16.12f}{accuracy:10.2%}")
    difference = abs(res.f - loss(theirs, images, labels))
    print(f"{'difference':14}{difference:16.1e}")
    if not (res.success and difference <= AGREEMENT):
        raise SystemExit(f"The objectives differ by more than {AGREEMENT}.")


if __name__ == "__main__":
    main()
