"""The command line's arguments. This imports nothing heavy, so that --help answers at once."""

import argparse
from importlib.metadata import version
from typing import Any

PROBLEMS = ("fm", "second_order", "motor", "pendulum", "robot", "attitude")
INTERRUPTED = 130
"""The exit status after Ctrl-C."""
LOG_OPTIONS = {
    "sheet": "a workbook's sheet",
    "encoding": "the file's encoding, such as cp1252",
    "delimiter": "the character between cells",
    "decimal": "the decimal mark",
    "time_unit": "the unit of a numeric time column, such as ms",
    "origin": "the file's time at which the model's time is 0: 'first', seconds or a date",
    "date_format": "a strptime format",
    "timezone": "the zone of local dates, such as Europe/Berlin",
}


class _Command(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """`--log` takes many files, so in `tune --log a.csv model.py` it has taken the model too."""
        arguments, unknown = super().parse_known_args(args, namespace)
        if arguments.model is None:
            if len(arguments.log or ()) < 2:
                self.error("the following arguments are required: model")
            arguments.model = arguments.log.pop()
        return arguments, unknown


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jrobust", description="Estimate the state of a system whose model is wrong."
    )
    parser.add_argument("--version", action="version", version=f"jrobust {version('jrobust')}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_Command)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        model = sub.add_argument("model", help=f"a Python file, or one of {', '.join(PROBLEMS)}")
        model.required = name not in ("tune", "design")
        if name not in ("design", "export"):
            sub.add_argument("--plot", metavar="FILE", help="write a picture, such as a .png or .pdf")
        sub.add_argument("--quiet", action="store_true", help="show no progress")
        sub.add_argument("--float32", action="store_true", help="compute in float32, not float64")
        sub.add_argument("--no-cache", action="store_true", help="do not keep or reuse compiled programs")
        sub.add_argument("--traceback", action="store_true", help="show where an error came from")
        _add_solver_options(sub)
        return sub

    _add_design_options(command("design", "Tune every filter that applies, and choose the best."))

    study = command("study", "Compare filters over many draws of the uncertainty.")
    study.add_argument("--draws", type=int, default=4096, help="the number of draws (%(default)s)")
    study.add_argument("--filters", nargs="+", metavar="NAME", help="run only these")
    study.add_argument("--attack", action="store_true", help="also search for each filter's worst case")
    study.add_argument("--json", metavar="FILE", help="write the summary as JSON; - is the standard output")
    study.add_argument("--out", metavar="FILE", help="save every draw's result, as an .npz")
    study.add_argument("--checkpoint", metavar="FILE", help="keep finished draws here, and resume from them")

    tune = command("tune", "Lower a filter's worst error by gradient descent.")
    tune.add_argument(
        "--over",
        nargs="+",
        metavar="NAME",
        help="what to tune (gamma, and epsilon or mu; with --attack also Q, R and clip)",
    )
    tune.add_argument(
        "--risk", choices=("max", "cvar", "mean"), default="max", help="what to lower (%(default)s)"
    )
    tune.add_argument("--steps", type=int, help="the number of steps (50, or 120 with --attack)")
    tune.add_argument("--draws", type=int, default=512, help="the draws at each step (%(default)s)")
    tune.add_argument("--attack", action="store_true", help="lower the worst case under attack")
    tune.add_argument("--no-check-attack", action="store_true", help="do not attack the result to check it")
    tune.add_argument(
        "--log",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="tune on these logs, not on the model's scenario",
    )
    tune.add_argument("--merge", action="store_true", help="the files of --log are the sensors of one run")
    tune.add_argument("--out", metavar="FILE", help="save the result, as an .npz for --tuned")

    run = command("filter", "Estimate the state from a log.")
    run.add_argument(
        "log", nargs="+", help="text, Excel, .npz, .mat, HDF5, Parquet or Feather; several are merged by time"
    )
    run.add_argument("--out", metavar="FILE", help="write the estimate, as .csv, .tsv, .npz or .mat")
    run.add_argument("--smooth", action="store_true", help="use the whole log for every row")

    export = command("export", "Write a filter as portable C.")
    export.add_argument("--out", metavar="DIR", required=True, help="the folder for the files")
    export.add_argument("--name", default="estimator", help="of the files and functions (%(default)s)")
    export.add_argument("--fixed-steps", type=int, metavar="N", help="cross each interval in N equal steps")
    export.add_argument("--implicit", action="store_true", help="include the method for stiff plants")
    export.add_argument("--sample-R", action="store_true", help="add a step that takes the sample's own R")
    export.add_argument("--log", metavar="FILE", help="a log for the replay program")
    export.add_argument(
        "--overwrite", action="store_true", help="also replace files that you wrote or edited"
    )

    for sub in (run, export):
        sub.add_argument("--tuned", metavar="FILE", help="use what `jrobust tune` or `jrobust design` saved")
        sub.add_argument(
            "--gate", type=float, help="reject samples beyond this chi-square quantile, such as 0.999"
        )
    for sub in (study, tune):
        sub.add_argument("--seed", type=int, default=0, help="the random seed (%(default)s)")
        sub.add_argument(
            "--distributed", action="store_true", help="join the other tasks of a SLURM or MPI job"
        )
    for sub in (tune, run, export):
        sub.add_argument("--filter", metavar="NAME", help="which of the model's filters (its first)")
        _add_log_options(sub)
    return parser


def _add_design_options(design: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    design.add_argument("--log", **several, metavar="FILE", help="design on these logs, not on the scenario")
    design.add_argument("--merge", action="store_true", help="the files of --log are the sensors of one run")
    design.add_argument("--report", metavar="FILE", help="write the report, as an .html")
    design.add_argument("--out", metavar="FILE", help="save the winner, as an .npz for --tuned")
    design.add_argument("--add", **several, metavar="NAME", help="also try these of the model's filters")
    design.add_argument("--drop", **several, metavar="NAME", help="leave out these candidates, such as bank")
    design.add_argument("--budget", type=float, metavar="SECONDS", help="the time that it may take")
    design.add_argument("--steps", type=int, help="of tuning, for each candidate (30 to 200)")
    design.add_argument("--no-attack", action="store_true", help="tune and judge on random draws alone")
    design.add_argument(
        "--limit", type=float, help="the error energy for the margins (4 times the winner's worst)"
    )
    design.add_argument("--seed", type=int, default=0, help="the random seed (%(default)s)")
    _add_log_options(design)


def _add_solver_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("integration")
    group.add_argument("--rtol", type=float, help="the relative error allowed in a step")
    group.add_argument("--atol", type=float, help="an absolute error that any state may have as well")
    group.add_argument("--max-steps", type=int, metavar="N", help="the most steps between two times")
    group.add_argument("--max-step", type=float, metavar="TIME", help="the longest step")
    group.add_argument(
        "--jump-ts", type=float, nargs="+", action="extend", metavar="TIME", help="when the model switches"
    )


def solver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, so that each function keeps its own defaults."""
    names = ("rtol", "atol", "max_steps", "max_step", "jump_ts")
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _add_log_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running on a log")
    group.add_argument("--x0", type=float, nargs="+", help="the initial estimate, in place of the model's")
    group.add_argument("--P0", type=float, nargs="+", help="its weight: one number, or the diagonal")
    group.add_argument("--continuous", action="store_true", help="read the log as a Signal, not as Samples")
    group.add_argument(
        "--hold",
        choices=("forward", "backward", "linear"),
        help="how an input continues between rows (forward)",
    )
    group.add_argument(
        "--time", action="append", metavar="COLUMN", help="the time column; twice for a time in two columns"
    )
    group.add_argument("--rate", type=float, metavar="HZ", help="the sampling rate of a log without times")
    group.add_argument(
        "--repeats", choices=("merge", "first", "last", "keep"), help="what becomes of rows that share a time"
    )
    group.add_argument(
        "--outputs", nargs="+", metavar="COLUMN", help="the measurements, in the plant's order"
    )
    group.add_argument("--inputs", nargs="+", metavar="COLUMN", help="the inputs, in the plant's order")
    group.add_argument(
        "--reference", nargs="+", metavar="STATE[=COLUMN]", help="columns that hold true states"
    )
    group.add_argument(
        "--variances",
        nargs="+",
        metavar="[OUTPUT=]COLUMN",
        help="each output's variance: a column, or OUTPUT=NUMBER",
    )
    group.add_argument("--scale", nargs="+", metavar="NAME=FACTOR", help="multiply columns, to convert units")
    group.add_argument("--missing", nargs="+", metavar="VALUE", help="further values that mean missing")
    group.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February"
    )
    for name, text in LOG_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=text)
