"""The one-factor GAS model of Patton, Ziegel and Chen (2019): the forecaster and its fit."""
