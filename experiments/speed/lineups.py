"""Which contenders run each job, and how. The functions are named, since they live in different environments."""

from typing import Any, Literal, NamedTuple

Environment = Literal["new", "release", "peers"]

NEW = "jrobust"
HELD = "jrobust, held to `dt`"
ONE_CORE = "jrobust, one core"
RELEASE = "Release"
PLAIN = "Plain, RK4 at `dt`"
ADAPTIVE = "Plain, Tsit5"
C = "C, one core"
HEYOKA = "heyoka, one core"
GRADIENT_2 = "A gradient in 2 parameters"
GRADIENT_16 = "A gradient in 16 parameters"
ATTACK = "A step of `worst_case`"
SYNCHRONOUS = ", synchronous dispatch"


class Contender(NamedTuple):
    function: str
    environment: Environment = "new"
    options: dict[str, Any] | None = None
    n_draws: int | None = None
    one_core: bool = False
    asynchronous: bool = True
    as_accurate_as: str | None = None
    """An earlier contender, whose error this one chooses its tolerance to match."""
    allowed_error: float = 1e-5


class Lineup(NamedTuple):
    title: str
    table: Literal["studies", "records", "streams", "derivatives", "start-up"]
    reference: str
    """The function that gives the inputs and SciPy's answers for `case`."""
    case: str
    contenders: dict[str, Contender]
    rounds: int = 3
    fresh: bool = False
    """Whether each round needs new processes."""


# Two of the release's chunks, so that it keeps both cores busy and pads nothing.
TWO_CHUNKS = 528
FIRST_CALL_DRAWS = 256
# These have no error control, or are first-order in the process noise over a sample.
ROUGH = 1e-2
STUDY = "references.for_study"


def _against_release(function: str, **settings: Any) -> dict[str, Contender]:
    return {NEW: Contender(function, **settings), RELEASE: Contender(function, "release", **settings)}


def _study(
    case: str,
    title: str,
    *,
    release_draws: int | None = None,
    plain_draws: int | None = None,
    others: dict[str, Contender] | None = None,
) -> dict[str, Lineup]:
    """Without `plain_draws` there is no plain version: one call of `diffeqsolve` cannot take samples or jumps."""
    contenders = {
        NEW: Contender("studies.ours"),
        HELD: Contender("studies.ours", options={"held": True}),
        RELEASE: Contender("studies.ours", "release", n_draws=release_draws),
    }
    if plain_draws:
        contenders[PLAIN] = Contender("plain.fixed", n_draws=plain_draws, allowed_error=ROUGH)
        contenders[ADAPTIVE] = Contender("plain.adaptive", n_draws=plain_draws, as_accurate_as=NEW)
    return {case: Lineup(title, "studies", STUDY, case, contenders | (others or {}))}


def _records(case: str, title: str, others: dict[str, Contender]) -> dict[str, Lineup]:
    contenders = _against_release("records.ours") | {"cd-dynamax": Contender("records.cd_dynamax", "peers")}
    return {case: Lineup(title, "records", "references.for_records", case, contenders | others)}


def _discrete(family: str, job: str) -> dict[str, Lineup]:
    case = f"{family}-{job}"
    peers = {name: Contender(f"discrete.{name.lower()}", "peers") for name in ("dynamax", "FilterPy")}
    title = f"Discrete {family.capitalize()}, {job.replace('-', ' ')}"
    return {
        case: Lineup(
            title, "records", "discrete.for_discrete", case, {NEW: Contender("discrete.ours")} | peers
        )
    }


def _stream(case: str) -> dict[str, Lineup]:
    contenders = _against_release("streams.ours")
    contenders |= {name + SYNCHRONOUS: each._replace(asynchronous=False) for name, each in contenders.items()}
    return {f"stream-{case}": Lineup(case.capitalize(), "streams", "streams.for_stream", case, contenders)}


def _derivatives(case: str, title: str, others: dict[str, Contender]) -> dict[str, Lineup]:
    contenders = {NEW: Contender("studies.ours"), **others, ATTACK: Contender("derivatives.attack")}
    return {f"derivatives-{case}": Lineup(title, "derivatives", STUDY, case, contenders)}


def _first_call(case: str) -> dict[str, Lineup]:
    contenders = _against_release("start_up.first_call", n_draws=FIRST_CALL_DRAWS)
    lineup = Lineup(f"First call, {case}", "start-up", STUDY, case, contenders, rounds=2, fresh=True)
    return {f"first-call-{case}": lineup}


def _command(job: str, title: str, function: str, rounds: int) -> dict[str, Lineup]:
    return {job: Lineup(title, "start-up", STUDY, "fm-built-in", _against_release(function), rounds)}


_WITH_HEYOKA = {
    ONE_CORE: Contender("studies.ours", options={"threads": 1}, one_core=True),
    HEYOKA: Contender("taylor.heyoka", "peers", one_core=True, as_accurate_as=ONE_CORE),
}
_MOTOR_ONLY = {
    C: Contender("motor_by_hand.simd_c", one_core=True),
    "jrobust, matrix layout": Contender("studies.ours", options={"layout": "matrix"}, n_draws=TWO_CHUNKS),
    "SciPy loop": Contender("motor_by_hand.scipy_loop", n_draws=2),
}
_DISCRETE_PEERS = {
    "dynamax": Contender("records.dynamax", "peers", allowed_error=ROUGH),
    "FilterPy": Contender("records.filterpy", "peers", allowed_error=ROUGH),
}
_GRADIENTS = {
    GRADIENT_2: Contender("derivatives.gradient", options={"full_Q": False}),
    GRADIENT_16: Contender("derivatives.gradient", options={"full_Q": True}),
}

LINEUPS = {
    **_study("motor", "Motor", plain_draws=256, others=_WITH_HEYOKA | _MOTOR_ONLY),
    **_study("fm", "FM, smooth", release_draws=2 * TWO_CHUNKS, plain_draws=1024),
    **_study("fm-built-in", "FM, built-in scenario", release_draws=TWO_CHUNKS),
    **_study("pendulum", "Pendulum", plain_draws=128, others=_WITH_HEYOKA),
    **_study("robot", "Robot, built-in scenario"),
    **_study("lorenz10", "Lorenz-96, 10 states", plain_draws=128),
    **_study("lorenz40", "Lorenz-96, 40 states", release_draws=16, plain_draws=16),
    **_study("battery", "Battery with a table", release_draws=TWO_CHUNKS, plain_draws=1024),
    **_study("mlp", "Plant with an MLP", release_draws=TWO_CHUNKS, plain_draws=128),
    **_records("256-records", "256 records", {}),
    **_records("one-record", "One long record", _DISCRETE_PEERS),
    **_discrete("kalman", "one-record"),
    **_discrete("kalman", "256-records"),
    **_discrete("unscented", "one-record"),
    **_discrete("unscented", "256-records"),
    **_stream("pendulum"),
    **_stream("motor"),
    **_derivatives("motor", "Motor", _GRADIENTS),
    **_first_call("motor"),
    **_first_call("pendulum"),
    **_command("command", "`jrobust study fm`", "start_up.study_command", rounds=2),
    **_command("help", "`jrobust --help`", "start_up.help_command", rounds=3),
}
