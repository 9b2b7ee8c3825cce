"""Named sets of settings, sized for the double integrator. Their values are part of the `-v0` contract."""

from typing import Any

SCENARIOS: dict[str, dict[str, Any]] = {
    "nominal": {},
    "long-delay": {"system_delay": 0.8},
    "saturated": {"max_command": 1.2},
    "wireless": {
        "system_delay": 0.05,
        "jitter": {"kind": "lognormal", "median": 0.08, "sigma": 0.7, "high": 1.0},
        "loss": {"kind": "bursty", "share": 0.15, "length": 3},
        "measurement_delay": 0.04,
        "measurement_noise": 0.005,
    },
    "uncertain": {
        "system_delay": (0.05, 0.45),
        "actuator_rate": (2.5, 7.5),
        "gain": (0.5, 1.5),
        "disturbance": (-0.5, 0.5),
        "measurement_noise": 0.005,
    },
}
SCENARIOS["field"] = SCENARIOS["wireless"] | {
    "actuator_rate": (2.5, 7.5),
    "gain": (0.5, 1.5),
    "disturbance": (-0.5, 0.5),
}
SCENARIOS["handover"] = {
    "system_delay": 0.0,
    "latency_trace": {"delays": [0.05, 0.45], "interval": 5},
    "measurement_noise": 0.005,
}
