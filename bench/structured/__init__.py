"""Trajectories, networks, signals and fits, written as users write them."""

from bench.structured.derivatives import gradients
from bench.structured.families import FAMILIES
from bench.structured.growth import horizon
from bench.structured.speed import against_clarabel

__all__ = ["FAMILIES", "against_clarabel", "gradients", "horizon"]
