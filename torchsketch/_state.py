"""Versioned `state_dict`s."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

FORMAT_VERSION = 1


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str:
    """Name each setting that differs; empty if none does."""
    names = [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]
    return ", ".join(f"{name} is {ours.get(name)} here but {theirs.get(name)}" for name in names)


def encoded(value: Any) -> Tensor:
    """JSON in a tensor."""
    return torch.tensor(list(json.dumps(value).encode()), dtype=torch.uint8, device="cpu")


def decoded(tensor: Tensor) -> Any:
    return json.loads(bytes(tensor.tolist()))


class Versioned(nn.Module):
    """A module whose `state_dict` carries a format version and the settings its state relies on.

    Both are plain tensors, so any loader of tensors can read them. They are checked before anything
    of this module's is overwritten.
    """

    def _settings(self) -> dict[str, Any]:
        """What a saved state must agree on to mean the same here."""
        return {}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "format_version"] = torch.tensor(FORMAT_VERSION, device="cpu")
        if settings := self._settings():
            destination[prefix + "settings"] = encoded(settings)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        name, missing = type(self).__name__, args[2]
        version = state_dict.pop(prefix + "format_version", None)
        saved = state_dict.pop(prefix + "settings", None)
        if version is None:
            missing.append(prefix + "format_version")
        elif int(version) > FORMAT_VERSION:
            raise ValueError(
                f"this {name} was saved in format version {int(version)}, and this torchsketch "
                f"reads versions up to {FORMAT_VERSION}; upgrade torchsketch to load it"
            )
        if saved is not None:
            if found := differences(self._settings(), decoded(saved)):
                raise ValueError(f"cannot load into this {name}: {found} in the saved state")
        elif self._settings():
            missing.append(prefix + "settings")
        super()._load_from_state_dict(state_dict, prefix, *args)


class Seeded(Versioned):
    """A module whose randomness is one 64-bit seed, held in a buffer."""

    seed_bits: Tensor

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.register_buffer("seed_bits", torch.tensor(seed))

    @property
    def seed(self) -> int:
        """The seed, as a signed 64-bit integer."""
        return int(self.seed_bits)

    def __getstate__(self) -> dict[str, Any]:
        """A pickled tensor records its address, and scikit-learn compares settings by pickle."""
        state, seed = dict(super().__getstate__()), self.seed_bits  # type: ignore[no-untyped-call]
        if type(seed) is Tensor and seed.is_cpu:
            state["_buffers"] = {**state["_buffers"], "seed_bits": int(seed)}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if isinstance(seed := state["_buffers"]["seed_bits"], int):
            self.seed_bits = torch.tensor(seed, device="cpu")

    def _reseed(self, seed: int) -> None:
        # A new tensor, since a pending backward pass may hold the old one.
        with torch.inference_mode(False):
            self.seed_bits = torch.tensor(seed, device=self.seed_bits.device)

    def extra_repr(self) -> str:
        settings = {k: v for k, v in self._settings().items() if k not in ("type", "loss")}
        settings["seed"] = "..." if self.seed_bits.is_meta else self.seed
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())
