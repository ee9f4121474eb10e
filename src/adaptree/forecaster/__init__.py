"""Forecasts by the clock."""

from adaptree.forecaster.model import Forecast, Forecaster
from adaptree.forecaster.summary import Summary

__all__ = ["Forecast", "Forecaster", "Summary"]
