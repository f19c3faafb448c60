"""Print an estimate made on two CPU devices in each of two processes: on_devices.py PORT PROCESS.

Every socket is on the loopback address.
"""

import json
import sys

import jax
from jax._src import distributed, xla_bridge
from jax._src.lib import _jax

import petrijax as pj
from tests.sim.nets import QUEUE


def loopback_client():
    # JAX has no public way to give Gloo an address, and it would take the host name's.
    gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname="127.0.0.1")
    return xla_bridge.make_cpu_client(gloo)


def main(port, process):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    xla_bridge.register_backend_factory("cpu", loopback_client, fail_quietly=False)
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=2,
        process_id=process,
        cluster_detection_method="deactivate",
    )
    estimate = pj.sim.steady(QUEUE, key=0, replicas=300, devices=jax.devices())
    print(json.dumps({"devices": jax.device_count(), **estimate.to_dict()}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
