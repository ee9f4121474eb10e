"""Forecasts by the clock."""

from adaptree.wrappers.forecaster.model import Forecast, Forecaster
from adaptree.wrappers.forecaster.summary import Summary

__all__ = ["Forecast", "Forecaster", "Summary"]
