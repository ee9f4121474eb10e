"""Make a model from its short name, and see through the wrappers around one."""

import difflib
import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np

from adaptree import catalogue
from adaptree.base.model import Model

# A plant answers its input a step late. Further lags multiply the inputs, and seldom add much.
USUAL_INPUT_LAGS = 1


def new_model(name: str, options: Mapping[str, Any], *, strict: bool = True) -> Model:
    """Unless `strict`, options that this model lacks are left out."""
    if name.lower() not in catalogue.MODELS:
        nearest = difflib.get_close_matches(name.lower(), catalogue.MODELS, n=1)
        advice = f"Did you mean {nearest[0]}? " if nearest else ""
        raise ValueError(
            f"there is no model {name!r}. {advice}The models are {', '.join(catalogue.MODELS)}."
        )
    class_name, implied = catalogue.MODELS[name.lower()]
    model = catalogue.find_class(class_name)(**implied)
    # A model that draws no random numbers is as repeatable as a seed asks for.
    if strict and (unknown := options.keys() - model.options.keys() - {"seed"}):
        raise ValueError(
            f"{class_name} has no option {min(unknown)}. It has {', '.join(model.options)}."
        )
    return model.clone(**{key: value for key, value in options.items() if key in model.options})


def wrapped(
    model: Any, *, lags: int | None, input_lags: int | None, keyed: bool, max_keys: int | None
) -> Any:
    if lags or input_lags:
        input_lags = USUAL_INPUT_LAGS if input_lags is None else input_lags
        model = catalogue.find_class("Lagged")(model, target_lags=lags or 0, input_lags=input_lags)
    if keyed:
        model = catalogue.find_class("PerKey")(model)
        model.max_keys = max_keys or model.max_keys
    return model


def is_keyed(model: Any) -> bool:
    return isinstance(model, Mapping)


def innermost(model: Any) -> Model:
    return model if isinstance(model, Model) else innermost(model.model)


def title(model: Any) -> str:
    """Such as `Forest with 4 lags, one per key`."""
    if is_keyed(model):
        return f"{title(model.model)}, one per key"
    if hasattr(model, "target_lags"):
        inputs = f" and {model.input_lags} of the inputs" * (model.input_lags > USUAL_INPUT_LAGS)
        return f"{title(model.model)} with {counted(model.target_lags, 'lag')}{inputs}"
    return type(model).__name__


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def busiest(model: Any, count: int) -> dict[Any, Any]:
    """The models that have learned most, by key. A single model has the key None."""
    if not is_keyed(model):
        return {None: model}
    return dict(heapq.nlargest(count, model.items(), key=lambda item: item[1].rows_seen))


def warm_up(model: Any) -> None:
    """Load or compile the kernel now, so that no row waits for it or is timed with it."""
    innermost(model).clone().predict(np.empty((1, 0)))
