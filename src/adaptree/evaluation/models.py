"""Make a model from its short name, and see through the wrappers around one."""

import difflib
import heapq
from collections.abc import Mapping
from typing import Any, TypeGuard, cast

import numpy as np

from adaptree import catalogue
from adaptree.base.estimator import Estimator
from adaptree.base.model import Model
from adaptree.base.wrapper import Wrapper
from adaptree.inputs.keys import Key
from adaptree.tables import key_text
from adaptree.wrappers.per_key import PerKey

# A system responds to its input a step late. Further lags multiply the inputs, and seldom add much.
USUAL_INPUT_LAGS = 1


def new_model(name: str, options: Mapping[str, Any], *, strict: bool = True) -> Model:
    """Unless `strict`, options that this model lacks are left out."""
    if name.lower() not in catalogue.MODELS:
        nearest = difflib.get_close_matches(name.lower(), catalogue.MODELS, n=1)
        advice = f"Did you mean {nearest[0]}? " if nearest else ""
        raise ValueError(
            f"there is no model {name!r}. {advice}The models are {', '.join(catalogue.MODELS)}."
        )
    kind, implied = catalogue.MODELS[name.lower()]
    model = catalogue.find_class(kind)(**implied)
    # A model that draws no random numbers is as repeatable as a seed asks for.
    if strict and (unknown := options.keys() - model.options.keys() - {"seed"}):
        raise ValueError(f"{kind} has no option {min(unknown)}. It has {', '.join(model.options)}.")
    return model.clone(**{key: value for key, value in options.items() if key in model.options})


def wrapped(
    model: Estimator,
    *,
    keyed: bool,
    lags: int | tuple[int, ...] | None = None,
    input_lags: int | tuple[int, ...] | None = None,
    delay: int | None = None,
) -> Estimator:
    if lags or input_lags:
        input_lags = USUAL_INPUT_LAGS if input_lags is None else input_lags
        model = catalogue.find_class("Lagged")(model, target_lags=lags or 0, input_lags=input_lags)
    if delay:  # Inside the fleet, so that it counts a key's own rows.
        model = catalogue.find_class("Delayed")(model, delay=delay)
    return PerKey(model) if keyed else model


def is_keyed(model: Estimator) -> TypeGuard[PerKey]:
    return isinstance(model, PerKey)


def keys_by_text(model: Estimator) -> dict[str, Key]:
    """A fleet's keys, by how a file's cell spells each. Python may have given it integers."""
    keys = list(model) if is_keyed(model) else []
    return {key_text(key): key for key in sorted(keys, key=lambda key: key == key_text(key))}


def layers(model: Estimator) -> list[Estimator]:
    """Each wrapper from the outside in, and then the plain model."""
    return [model, *(layers(model.model) if isinstance(model, Wrapper) else [])]


def innermost(model: Estimator) -> Model:
    return cast(Model, layers(model)[-1])


def class_name(model: Estimator) -> str:
    return type(innermost(model)).__name__


def all_options(model: Estimator) -> dict[str, Any]:
    """Those of the model and of every wrapper around it."""
    return {name: value for layer in layers(model) for name, value in layer.options.items()}


def delay_of(model: Estimator) -> int:
    """How many rows late it gets each label."""
    return sum(layer.options.get("delay", 0) for layer in layers(model))


def title(model: Estimator) -> str:
    """Such as `Forest with 4 lags, one per key`."""
    text, options = class_name(model), all_options(model)
    if (lags := options.get("target_lags")) is not None:
        text += f" with {_lags(lags)}"
    if options.get("input_lags", 0) not in (0, USUAL_INPUT_LAGS):
        text += f" and {_lags(options['input_lags'])} of the inputs"
    if delay := delay_of(model):
        text += f", labels {counted(delay, 'row')} late"
    return text + ", one per key" * is_keyed(model)


def _lags(lags: int | tuple[int, ...]) -> str:
    return counted(lags, "lag") if isinstance(lags, int) else f"lags {','.join(map(str, lags))}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def busiest(model: Estimator, count: int) -> dict[Any, Estimator]:
    """The models that have learned most, by key. A single model has the key None."""
    if not is_keyed(model):
        return {None: model}
    return dict(heapq.nlargest(count, model.items(), key=lambda item: item[1].rows_seen))


def warm_up(model: Estimator) -> None:
    """Load or compile the kernel now, so that no row waits for it or is timed with it."""
    innermost(model).clone().predict(np.empty((1, 0)))
