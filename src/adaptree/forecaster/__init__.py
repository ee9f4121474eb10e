"""Forecasts by the clock."""

from adaptree.forecaster.model import Forecast, Forecaster, Summary

__all__ = ["Forecast", "Forecaster", "Summary"]
