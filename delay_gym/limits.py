"""Sizes beyond which a request is refused at once, so that it cannot hang or exhaust the memory."""

DELAY_PERIODS = 10_000
CHUNK_PERIODS = 1_000
PREVIEW_PERIODS = 1_000
EPISODE_STEPS = 10_000_000
ENVIRONMENTS = 1_000_000
BATCH_BYTES = 4 * 2**30
PREDICTOR_STEPS = 1_000
SWEEP_CELLS = 10_000
FILE_BYTES = 50 * 2**20
LOG_BYTES = 500 * 2**20
LOG_PROBES = 20_000_000
# Of any setting and of any observed value.
MAGNITUDE = 1e12
