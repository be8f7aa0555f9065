from hypothesis import HealthCheck, settings

# Seeded, so that a failure repeats; no deadline, because test machines are noisy.
settings.register_profile(
    "hdns", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("hdns")
