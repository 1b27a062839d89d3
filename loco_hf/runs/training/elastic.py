"""Running torch's launcher in its elastic mode, in which machines may come and go."""

import itertools
import os
import socket
import sys
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.recipe import Machines, Recipe

FEWEST_MACHINES = 2

_RESTARTS = 100
_WAIT_FOR_HOST = timedelta(minutes=15)
# torch would wait 15 s for a silent machine and 30 s for more to come, and give up after ten minutes alone.
_RENDEZVOUS = {
    "keep_alive_interval": 1,
    "keep_alive_max_attempt": 6,
    "last_call_timeout": 2,
    "join_timeout": 86400,
}


def launch_elastically(launch: Callable[[], None], config: Any, machines: Machines) -> None:
    """Make torch's launch `config` an elastic one, and call `launch` until the workers have ended.

    torch closes a rendezvous for good if a machine dies while it is being counted. All then go on to the next id.
    """
    from torch.distributed import DistNetworkError, DistStoreError
    from torch.distributed.elastic.rendezvous import RendezvousClosedError, RendezvousError

    config.max_restarts = _RESTARTS
    if machines.num_machines == 1:
        launch()
        return
    host, port = str(machines.main_process_ip), machines.main_process_port or 29500
    config.rdzv_backend, config.min_nodes, config.local_addr = "c10d", FEWEST_MACHINES, _address_towards(host)
    config.rdzv_configs |= {**_RENDEZVOUS, "is_host": False}
    # The workers look there for the mark of a run that is under way.
    os.environ.update(PET_RDZV_BACKEND="c10d", PET_RDZV_ENDPOINT=config.rdzv_endpoint)
    try:
        store = _connect(host, port, may_host=machines.machine_rank == 0)
        for number in itertools.count():
            config.run_id = f"loco.{number}"
            try:
                launch()
                break
            except RendezvousClosedError:
                continue
            except DistStoreError:
                print("A machine was lost while the workers were starting. Trying again...", file=sys.stderr)
        del store
    except (RendezvousError, DistNetworkError) as error:
        raise LoCoError(
            f"The machines cannot meet at {host}:{port}: {error} Start `loco train` there first, and then again on the "
            "others. The run goes on from their snapshots."
        ) from None


def say_where_saved(recipe: Recipe) -> None:
    """Tell the other machines' users which one has the model, since any may be the first. All ranks must call it."""
    from loco_hf.comm import world

    place = world.all_gather_object(f"{recipe.output_dir} on {socket.gethostname()}")[0]
    if world.rank() and os.environ.get("LOCAL_RANK") == "0":
        print(f"The run has ended, and its model is in {place}.", flush=True)


def _connect(host: str, port: int, may_host: bool) -> Any:
    """Return the store on which the machines meet. It is made here, so that it outlasts a closed rendezvous."""
    from torch.distributed import DistNetworkError, TCPStore

    if may_host:
        try:
            return TCPStore(host, port, is_master=True, timeout=_WAIT_FOR_HOST, wait_for_workers=False)
        except DistNetworkError:
            pass  # Another launcher on this machine has the port.
    return TCPStore(host, port, timeout=_WAIT_FOR_HOST)


def _address_towards(host: str) -> str:
    """Return this machine's address on the way to `host`, since its name may mean nothing to the others."""
    try:
        family, kind, _, _, target = socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(target)  # This sends nothing.
            return str(probe.getsockname()[0])
    except OSError as error:
        raise LoCoError(f"--main_process_ip {host} cannot be reached from this machine: {error}") from None
