"""`adaptree compile`: fill the cache of compiled code ahead of time."""

import os
from itertools import product
from typing import Annotated, Any

import typer

from adaptree import catalogue
from adaptree.cli.console import say

Job = tuple[str, dict[str, Any]]  # A class by its name, and its options.

MODELS = catalogue.MODELS | {"forecaster": ("Forecaster", {"horizon": 2})}
_TREE_VARIANTS: dict[str, list[Any]] = {
    "learning_rate": [None, "inverse-time"],
    "mixer": ["gradient", "vaw"],
    "regressor": ["lms", "rls"],
    "basis": ["linear", "volterra"],
}
# The options that choose a kernel, with one value for each kernel.
VARIANTS = {"DFT": _TREE_VARIANTS, "DAT": _TREE_VARIANTS | {"separator": ["logistic", "probit"]}}


def compile(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="MODEL",
            help=f"Of {', '.join(MODELS)}. Default: all, but without the trees' extensions.",
        ),
    ] = None,
    *,
    portable: Annotated[
        bool, typer.Option("--portable", help="For any common processor of this architecture.")
    ] = False,
) -> None:
    """Compile models now, as in an image's build, so that their first run starts at once."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    from adaptree.base.threads import usable_cores
    from adaptree.simd.cache import PORTABLE_PROCESSOR

    wanted = list(dict.fromkeys(name.lower() for name in names or MODELS))
    if unknown := [name for name in wanted if name not in MODELS]:
        raise ValueError(f"there is no model {unknown[0]!r}. The models are {', '.join(MODELS)}.")
    jobs = [job for name in wanted for job in _jobs(name, with_variants=bool(names))]
    say(
        f"Compiling {', '.join(wanted)} for {PORTABLE_PROCESSOR if portable else 'this processor'}."
    )
    # In new processes, since Numba settles on a processor once, and compiles on one core.
    workers, new = min(usable_cores(), len(jobs)), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, new, _aim_at, (PORTABLE_PROCESSOR * portable,)) as pool:
        list(pool.map(_compile, jobs))
    say("Done.")


def _jobs(name: str, with_variants: bool) -> list[Job]:
    kind, implied = MODELS[name]
    choices = VARIANTS.get(kind, {}) if with_variants else {}
    variants = (dict(zip(choices, values, strict=True)) for values in product(*choices.values()))
    return [(kind, implied | variant) for variant in variants]


def _aim_at(processor: str) -> None:
    if processor:
        os.environ.update(NUMBA_CPU_NAME=processor, NUMBA_CPU_FEATURES="")


def _compile(job: Job) -> None:
    import numpy as np

    from adaptree.simd.compiling import UNSAVED

    model = catalogue.find_class(job[0])(**job[1])
    steps = np.arange(200.0)
    model.learn({"x": steps % 7}, np.sin(steps), time=3600 * steps if model.takes_times else None)
    if UNSAVED:
        raise ValueError(f"the compiled code could not be kept: {UNSAVED[0]}. Set NUMBA_CACHE_DIR.")
