"""A sweep that tests run in processes of their own: `sweeping.py OUT [CHECKPOINT [ADDRESS ID]]`."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from jaxcfp._sweep import chunks, stage

# Odd, so that it divides evenly among no devices or hosts.
GAPS = np.linspace(0, 4, 203)


def discs(gap):
    return cfp.Problem(cfp.Ball([0, 0], 1), cfp.Ball(jnp.stack([gap, gap / 2]), 1)), jnp.array(
        [5.0, -3.0]
    )


if __name__ == "__main__":
    out, *rest = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    if rest[1:]:
        address, process = rest[1:]
        heartbeat = {"heartbeat_timeout_seconds": int(os.environ.get("HEARTBEAT_SECONDS", 100))}
        jax.distributed.initialize(
            address, 2, int(process), coordinator_bind_address=address, **heartbeat
        )
    chunks._MOST_ON_CPU = 8
    pinned = jax.device_put(np.ones(()), jax.local_devices()[-1])
    make = discs if rest else lambda gap: discs(gap * pinned)
    solutions = cfp.sweep(make, GAPS, checkpoint=rest[0] if rest else None)
    if not rest:
        with jax.default_device(jax.local_devices()[-1]):
            seen, run = set(), stage.Stage.run
            stage.Stage.run = lambda self, *given: seen.update(self.devices) or run(self, *given)
            assert cfp.sweep(make, GAPS[:4]).x.devices() == seen == {jax.local_devices()[-1]}
    np.savez(out, x=solutions.x, status=solutions.status, devices=jax.device_count())
