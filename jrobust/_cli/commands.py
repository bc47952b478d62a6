"""The subcommands. Each returns its exit status."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._engine.diagnostics import diagnostics
from .._engine.estimate import estimate, smooth
from .._engine.filter import Estimator
from .._model.abstract_plant import AbstractPlant
from .._storage.archive import read_archive
from .._storage.atomic import replacing
from .._study.monte_carlo import monte_carlo
from . import attacks
from .logs import read
from .model_file import Model, load_model
from .outputs import check_outputs, save_plot
from .parser import INTERRUPTED, PROBLEMS, solver_options


def study(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    model = load_model(arguments.model)
    filters = {name: model.filter(name) for name in arguments.filters or _default_filters(arguments, model)}
    if arguments.attack:
        attacks.check_bounded(model.scenario)
    results = monte_carlo(
        filters,
        model.scenario,
        n_draws=arguments.draws,
        key=jax.random.key(arguments.seed),
        checkpoint=arguments.checkpoint,
        progress=not arguments.quiet,
        **solver_options(arguments),
    )
    found = attacks.attack_each(filters, model.scenario, arguments) if arguments.attack else {}
    if jax.process_index():
        return 0
    summary = attacks.summary_with(results, found)
    print(summary if arguments.json == "-" else attacks.report_with(results, found))
    if arguments.json not in (None, "-"):
        with replacing(arguments.json) as temporary:
            temporary.write_text(summary + "\n", encoding="utf-8")
    if arguments.out:
        results.save(arguments.out)
    save_plot(arguments.plot, lambda plot: plot.study(results, attacks=found))
    return 0


def _default_filters(arguments: argparse.Namespace, model: Model) -> list[str]:
    """All, unless a checkpoint dates from before a built-in problem gained its last ones."""
    names = list(model.filters)
    if model.source in PROBLEMS and arguments.checkpoint and Path(arguments.checkpoint).is_file():
        saved = list(read_archive(arguments.checkpoint, "study")[0].names("filters"))
        if saved == names[: len(saved)] != names:
            warnings.warn(
                f"The checkpoint has no {', '.join(names[len(saved) :])}, which is left out.", stacklevel=1
            )
            return saved
    return names


def tune(arguments: argparse.Namespace) -> int:
    from .._tuning.tune import tune

    check_outputs(arguments)
    model = load_model(arguments.model)
    filter = model.filter(arguments.filter)
    target = _scenario_or_logs(arguments, model, filter.plant)
    tuned = tune(
        filter,
        target,
        over=arguments.over,
        key=jax.random.key(arguments.seed),
        risk=arguments.risk,
        steps=arguments.steps,
        n_draws=arguments.draws,
        attack=arguments.attack,
        check_attack=not arguments.no_check_attack,
        progress=not arguments.quiet,
        **solver_options(arguments),
    )
    if jax.process_index() == 0:
        print(tuned)
        if arguments.out:
            tuned.save(arguments.out)
        save_plot(arguments.plot, lambda plot: plot.tuning(tuned))
    return 0 if tuned.validated else 1


def design(arguments: argparse.Namespace) -> int:
    from .._design.design import design
    from .._design.ranges import known_ranges

    check_outputs(arguments)
    if arguments.report and Path(arguments.report).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report {arguments.report} must end in .html.")
    model = load_model(arguments.model)
    plant = model.plant
    # On logs too, the model's scenario says where parameters may lie.
    ranges = known_ranges(plant, model.names.get("scenario"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Even the best candidate")  # The result says as much.
        result = design(
            plant,
            _scenario_or_logs(arguments, model, plant),
            Q=model.weight("Q"),
            R=model.weight("R"),
            key=jax.random.key(arguments.seed),
            add={name: model.filter(name) for name in arguments.add or ()},
            drop=arguments.drop or (),
            budget=arguments.budget,
            steps=arguments.steps,
            attack=not arguments.no_attack,
            ranges=None if ranges == known_ranges(plant, None) else ranges,
            limit=arguments.limit,
            progress=not arguments.quiet,
            **solver_options(arguments),
        )
    print(result, flush=True)
    if arguments.out:
        result.best.save(arguments.out)
    if arguments.report:
        result.report(arguments.report, title=f"Filter design for {Path(arguments.model).name}")
    return INTERRUPTED if result.interrupted else 0 if result.best.validated else 1


def _scenario_or_logs(arguments: argparse.Namespace, model: Model, plant: AbstractPlant) -> Any:
    from .._tuning.recorded import Recording

    if arguments.log is None:
        for name in (
            "x0",
            "P0",
            "reference",
            "outputs",
            "inputs",
            "continuous",
            "variances",
            "hold",
            "merge",
        ):
            if getattr(arguments, name):
                raise ValueError(f"--{name} describes a log, so it needs --log.")
        return model.scenario
    recordings = []
    for paths in [arguments.log] if arguments.merge else [[path] for path in arguments.log]:
        log, record, truth = read(paths, arguments, plant)
        reference = None if truth is None else _as_z(plant, log.ts, truth)
        recordings.append(Recording(record, reference=reference, **_start(arguments, model)))
    return recordings


def filter(arguments: argparse.Namespace) -> int:
    from .._files.writing import TABLE_SUFFIXES, write_estimate

    check_outputs(arguments)
    if arguments.out and Path(arguments.out).suffix.lower() not in TABLE_SUFFIXES:
        raise ValueError(f"--out {arguments.out} must end in one of {', '.join(TABLE_SUFFIXES)}.")
    model = load_model(arguments.model)
    chosen, P0 = chosen_filter(arguments, model)
    log, record, truth = read(arguments.log, arguments, chosen.plant)
    found = (smooth if arguments.smooth else estimate)(
        chosen, record, gate=arguments.gate, **_start(arguments, model, P0), **solver_options(arguments)
    )
    if arguments.out:
        write_estimate(arguments.out, found, chosen.plant, log=log)
    save_plot(arguments.plot, lambda plot: plot.estimate(found, chosen.plant, reference=truth, record=record))
    _report(chosen, found, truth)
    if not arguments.out and not arguments.quiet:
        print("jrobust: pass --out FILE to save the estimate.", file=sys.stderr)
    return 0


def chosen_filter(arguments: argparse.Namespace, model: Model) -> tuple[Estimator, Any]:
    """The one that --filter and --tuned name, and its `P0` if that was tuned."""
    if not arguments.tuned:
        return model.filter(arguments.filter), None
    from .._design.saved import load_tuned, origin_of

    candidate, has_recipe = origin_of(arguments.tuned)
    if has_recipe and arguments.filter is not None:
        raise ValueError(f"{arguments.tuned} builds its own filter, {candidate}, so leave out --filter.")
    start = model.plant if has_recipe else model.filter(arguments.filter or candidate)
    tuned = load_tuned(arguments.tuned, start)
    return tuned.filter, tuned.values.get("P0")


def _report(filter: Estimator, found: Any, truth: np.ndarray | None) -> None:
    final = ", ".join(
        f"{name} {value:.6g}" for name, value in zip(filter.plant.state_names, found.x[-1].tolist())
    )
    print(
        f"{len(found.ts):,} rows from t = {float(found.ts[0]):.6g} to {float(found.ts[-1]):.6g}. At the end: {final}"
    )
    if found.rejected is not None:
        print(f"Rejected samples: {int(np.sum(found.rejected)):,}")
    if np.any(found.P) and (found.innovations is not None or truth is not None):
        print(diagnostics(filter, found, reference=truth))


def _start(arguments: argparse.Namespace, model: Model, tuned_P0: Any = None) -> dict[str, Any]:
    P0 = tuned_P0 if arguments.P0 is None else np.squeeze(arguments.P0)
    return {
        "x0": arguments.x0 or model.initial("x0", "x0_hat"),
        "P0": model.initial("P0", "P0") if P0 is None else P0,
    }


def _as_z(plant: AbstractPlant, ts: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """`L x`, which is unknown only where it involves a state that is. With quaternions a recording takes x."""
    if plant.space is not None:
        return truth
    L = np.asarray(jax.vmap(plant.L_at)(jax.device_put(ts)))
    return np.where(L != 0, L * truth[:, None, :], 0).sum(-1)
