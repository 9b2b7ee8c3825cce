"""The paper's theory as functions. docs/explanation/paper.md says where they depart from the paper."""

from baselines.theory.lyapunov import (
    Certificate,
    LoopConstants,
    SampledCertificate,
    derivative_certificate,
    loop_constants,
    observer_certificate,
    sampled_certificate,
)
from baselines.theory.schemes import (
    best_scheme,
    computation_delay,
    feasible_step_sizes,
    prediction_constants,
    prediction_error_bound,
    total_delay,
)

__all__ = [
    "Certificate",
    "LoopConstants",
    "SampledCertificate",
    "best_scheme",
    "computation_delay",
    "derivative_certificate",
    "feasible_step_sizes",
    "loop_constants",
    "observer_certificate",
    "prediction_constants",
    "prediction_error_bound",
    "sampled_certificate",
    "total_delay",
]
