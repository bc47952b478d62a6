"""CPU time of `robust_h2_filter` against the numbers of states and vertices, as a Markdown table."""

import time

import jax
import numpy as np

import jrobust

# "refined" begins with the whole search of "scaled", which takes most of its time.
METHODS = ("quadratic", "lee-huang", "refined")
# States, uncertain parameters, methods. The search repeats the solve, so the largest size omits it.
CASES = [
    *((n_states, 1, METHODS) for n_states in (2, 4, 6, 8, 10)),
    *((2, n_parameters, METHODS) for n_parameters in (2, 3, 4)),
    (10, 4, METHODS[:2]),
]


def random_box(n_states: int, n_parameters: int) -> list[jrobust.LinearPlant]:
    """Damped oscillators with two disturbances. Each parameter moves A in one random direction."""
    rng = np.random.default_rng(n_states)
    coupling = rng.normal(size=(n_states, n_states)) / np.sqrt(n_states)
    A = coupling - coupling.T - 0.5 * np.eye(n_states)
    B = np.hstack([rng.normal(size=(n_states, 2)), np.zeros((n_states, 1))])
    C, L = rng.normal(size=(2, 1, n_states))
    directions = rng.normal(size=(n_parameters, 2, n_states))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    # The changes add up to less than the damping, so every plant is stable.
    changes = 0.4 / n_parameters * directions[:, 0, :, None] * directions[:, 1, None, :]

    def build(*parameters: float) -> jrobust.LinearPlant:
        return jrobust.LinearPlant(A + np.tensordot(parameters, changes, 1), B, C, [[0, 0, 0.1]], L)

    return jrobust.interval_vertices(build, [(-1, 1)] * n_parameters)


def measure(vertices: list[jrobust.LinearPlant], method: str) -> str:
    start = time.process_time()
    design = jrobust.robust_h2_filter(vertices, method=method)
    return f"{time.process_time() - start:.1f} s ({design.gap:.2%})"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    measure(random_box(1, 1), "quadratic")  # Imports the solver.
    print("CPU time, with any JAX compilation, and in brackets the gap between the proven bounds.\n")
    print("| States | Vertices | " + " | ".join(METHODS) + " |")
    print("|---" * (2 + len(METHODS)) + "|")
    for n_states, n_parameters, methods in CASES:
        vertices = random_box(n_states, n_parameters)
        cells = [measure(vertices, method) if method in methods else "not run" for method in METHODS]
        print(f"| {n_states} | {len(vertices)} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
