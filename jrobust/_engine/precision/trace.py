"""The rows that the checks read, and the model at a few of them."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.abstract_plant import AbstractPlant, Input, State, Time
from ..._model.linear_plant import LinearPlant
from ..filter import AbstractSmoother, Estimator
from ..riccati import AbstractRiccatiFilter, RiccatiTerms

PROBES = 16

Indices = Int[np.ndarray, " rows"]


class Trace(NamedTuple):
    """Rows of a run, after a first one that holds the filter before them. `counts` are the rows since its start."""

    ts: Float[np.ndarray, " T"]
    x: Float[np.ndarray, "T n"]
    P: Float[np.ndarray, "T n n"]
    u: Float[np.ndarray, "T inputs"]
    y: Float[np.ndarray, "T m"]
    S: Float[np.ndarray, "T m m"] | None
    """The innovations' covariances, or None for a `Signal`."""
    counts: Float[np.ndarray, " T"]
    travel: Float[np.ndarray, " k"]
    """The range of each state, by the rows of `P`."""
    presence: Float[np.ndarray, " m"]
    """The share of the rows in which each channel is measured."""
    rtol: float
    """Zero in discrete time."""
    R: Float[np.ndarray, "T m m"] | None = None
    """The samples' own, if they have them."""


def by_errors(plant: AbstractPlant, states: np.ndarray) -> np.ndarray:
    """Sizes of states, as one for each row of `P`. Those on a manifold are of order one."""
    if (space := plant.space) is None:
        return states
    sizes = np.ones((*states.shape[:-1], space.dimension), states.dtype)
    sizes[..., space.tangent_positions[0]] = states[..., space.plain]
    return sizes


def as_covariances(R: np.ndarray) -> Float[np.ndarray, "T m m"]:
    return R if R.ndim == 3 else R[:, :, None] * np.eye(R.shape[1], dtype=R.dtype)


def members(filter: Estimator) -> Sequence[Estimator]:
    return getattr(filter, filter.member_field) if filter.member_field else [filter]


def has_terms(filter: Estimator) -> bool:
    if isinstance(filter, AbstractRiccatiFilter) and filter.is_single_pass:
        return True
    is_linear = isinstance(filter.plant, LinearPlant) and filter.order == filter.plant.n_states
    return is_linear and isinstance(filter, AbstractRiccatiFilter | AbstractSmoother)


@eqx.filter_jit
def _terms(
    filter: Estimator, ts: np.ndarray, xs: np.ndarray, us: np.ndarray, spacings: np.ndarray, sampled: bool
) -> RiccatiTerms:
    def at(t: Time, x: State, u: Input, spacing: Time) -> RiccatiTerms:
        plant = filter.plant
        if isinstance(filter, AbstractRiccatiFilter) and filter.is_single_pass:
            terms = filter.terms(t, x, u, spacing if sampled else None)
            f = terms.f
            if plant.space is not None:
                f = plant.on_errors(f, t, x, u) if plant.dt is None else plant.space.minus(f, x)
            elif plant.dt is not None:
                f = f - x
            return RiccatiTerms(f, *terms[1:5], terms.R if sampled else terms.R / spacing)
        # The linear filters' own terms need their preparation, and the nominal ones are of the same size.
        assert isinstance(plant, LinearPlant)
        f = plant.f_at(t, x, u) - (0 if plant.dt is None else x)
        R = plant.D @ plant.D.T / (spacing if plant.dt is None else 1)
        return RiccatiTerms(f, plant.h_at(t, x, u), plant.A, plant.C, plant.B @ plant.B.T, R)

    return jax.vmap(at)(*map(jnp.asarray, (ts, xs, us, spacings)))


def row_spacings(trace: Trace, rows: Indices) -> np.ndarray:
    """The time before each row. The first sample of a run takes the one after it."""
    spans = trace.ts[rows] - trace.ts[rows - 1]
    return np.where(spans > 0, spans, (trace.ts[min(2, len(trace.ts) - 1)] - trace.ts[0]) or 1)


def terms_around(filter: Estimator, trace: Trace, rows: Indices) -> tuple[RiccatiTerms, RiccatiTerms]:
    """The terms at the row before each of `rows` and at it, in float64.

    `R` is that of one row. `f` is a rate of the error, or in discrete time its change in one step.
    """
    padded = np.resize(rows, PROBES)
    both, spacings = np.r_[padded - 1, padded], np.tile(row_spacings(trace, padded), 2)
    terms = _terms(filter, trace.ts[both], trace.x[both], trace.u[both], spacings, trace.S is not None)
    part = lambda start: RiccatiTerms(*(np.asarray(a, float)[start : start + len(rows)] for a in terms[:6]))  # pyright: ignore
    after = part(PROBES)
    return part(0), after if trace.R is None else after._replace(R=np.nan_to_num(trace.R[rows]).astype(float))


def steps_in(plant: AbstractPlant, spans: np.ndarray) -> np.ndarray:
    """How often the state is rounded in each span, at the least."""
    return np.ones_like(spans) if plant.dt is None else np.round(spans / plant.dt)


def spread(rows: Indices, count: int) -> Indices:
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).astype(int)]


def diagonal(matrices: np.ndarray | Array) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def number_type(trace: Trace) -> tuple[str, float]:
    return trace.x.dtype.name, float(np.finfo(trace.x.dtype).eps)


def remedy(trace: Trace, remedy: str) -> str:
    wider = ', or use float64: `jax.config.update("jax_enable_x64", True)`'
    return f"{remedy}{wider if trace.x.dtype == np.float32 else ''}."


def _correlation_spectrum(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors after scaling to a unit diagonal. A zero row counts as independent."""
    scales = np.nan_to_num(diagonal(matrices).astype(float) ** -0.5, posinf=0)
    scaled = np.nan_to_num(matrices * scales[:, :, None] * scales[:, None, :])
    values, vectors = np.linalg.eigh(np.where(np.eye(scales.shape[1], dtype=bool), 1, scaled))
    return values, scales[:, :, None] * vectors


def floored_inverse(matrices: np.ndarray) -> np.ndarray:
    values, vectors = _correlation_spectrum(matrices)
    return (vectors / np.maximum(values, np.finfo(float).eps)[:, None, :]) @ vectors.mT


def is_nearly_singular(matrices: np.ndarray, least: float) -> Bool[np.ndarray, " rows"]:
    return _correlation_spectrum(matrices)[0][:, 0] < least
