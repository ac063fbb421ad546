"""The built-in samplers."""

from calframe import Sampler, hookimpl
from calframe_samplers._adaptive import AdaptiveSampler
from calframe_samplers._nautilus import NautilusSampler

__all__ = ["AdaptiveSampler", "NautilusSampler"]


@hookimpl
def calframe_samplers() -> dict[str, type[Sampler]]:
    return {"adaptive": AdaptiveSampler, "nautilus": NautilusSampler}


@hookimpl
def calframe_default(group: str) -> str | None:
    return "adaptive" if group == "sampler" else None
