from types import SimpleNamespace

import pytest

from harness import Server, free_addresses, terrace, until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two masters, so that one does not lead, a region server and a gateway."""
    directory, addresses = tmp_path_factory.mktemp("cluster"), free_addresses(8)
    masters, servers = ",".join(addresses[:2]), []
    try:
        servers += [Server(directory, "master", addresses[n], addresses[4 + n], "--peers", masters) for n in range(2)]
        zone = "<b>east</b>"
        servers += [Server(directory, "regionserver", addresses[2], addresses[6], "--masters", masters, "--zone", zone)]
        for server in servers:
            server.wait()
        servers += [Server(directory, "gateway", addresses[3], addresses[7], "--addr", masters)]
        servers[-1].wait()
        until(lambda: not terrace(masters, "status")[0]["problems"], "the cluster has no problems")
        yield SimpleNamespace(servers=servers, run=lambda *words, **options: terrace(masters, *words, **options))
    finally:
        for server in servers:
            server.kill()
