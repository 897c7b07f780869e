from pmhmc.samplers.mechanisms import MECHANISMS, without  # noqa: F401
