"""What the Dask and DuckDB backends start: its sockets, and what a forked child makes of it."""

import os

import pytest

from tests.runtime import processes

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

PRELUDE = """
import signal, warnings
warnings.simplefilter("ignore", DeprecationWarning)  # of forking with threads
x = np.arange(5.0)

def doubled(backend, given=x):
    return gm.run("y[i] = 2 * x[i]", {"x": given}, backend=backend)

def refusal(work):
    try:
        work()
    except gm.BackendError as error:
        return str(error)

def in_child(work):
    "The child's exit status. It leaves as a script does, through every exit handler."
    pid = os.fork()
    if pid == 0:
        signal.alarm(60)
        work()
        sys.exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
"""
DOUBLED = [0, 2, 4, 6, 8]

DEFAULT_CLUSTER = """
import dask, dask.array, distributed, psutil
dask.config.set({"galley-mlir.fetch-below": 0})
chunks = dask.array.from_array(x, 2)
gm.tensor(chunks)  # starts Dask's pool of threads
held, fetched = doubled("dask"), doubled("dask")
fetched.to_numpy()
persisted = chunks.persist()
measured = gm.tensor(persisted)
client = distributed.get_client()
folder = client.cluster.workers[0].local_directory
process = psutil.Process()
sockets = (getattr(process, "net_connections", None) or process.connections)()
report(listening=[s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN])

def child():
    report(chunks=gm.tensor(chunks).nnz, fetched=doubled("dask", fetched).to_numpy().tolist())
    report(own=doubled("dask").to_numpy().tolist())
    report(is_new=distributed.get_client().scheduler.address != client.scheduler.address)
    uses = [held.to_numpy, held.to_dask, lambda: doubled("mlir", held)]
    uses += [lambda: gm.tensor(persisted)]
    uses += [lambda given=given: doubled("dask", given) for given in (held, measured)]
    report(refusals=[refusal(use) for use in uses])

report(statuses=[in_child(child), in_child(lambda: None)])
report(kept=held.to_numpy().tolist(), after=doubled("dask").to_numpy().tolist())
report(has_folder=os.path.isdir(folder))
"""


@pytest.fixture(scope="module")
def default_cluster():
    pytest.importorskip("distributed")
    return processes.run(PRELUDE + DEFAULT_CLUSTER)


def test_the_default_cluster_listens_on_loopback_alone(default_cluster):
    assert set(default_cluster["listening"]) == {"127.0.0.1"}


def test_a_child_gets_a_cluster_of_its_own(default_cluster):
    assert default_cluster["is_new"] and default_cluster["own"] == DOUBLED
    assert default_cluster["chunks"] == 4 and default_cluster["fetched"] == [0, 4, 8, 12, 16]


def test_a_child_is_refused_what_its_parents_cluster_holds(default_cluster):
    for message in default_cluster["refusals"]:
        assert "forked from. Fetch it before the fork" in message


def test_a_childs_exit_leaves_its_parents_cluster_alone(default_cluster):
    assert default_cluster["statuses"] == [0, 0] and default_cluster["has_folder"]
    assert default_cluster["kept"] == default_cluster["after"] == DOUBLED


USERS_CLUSTER = """
import distributed
ports = dict(host="127.0.0.1", dashboard_address=None, worker_dashboard_address="127.0.0.1:0")
ports["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}

def child():
    report(**{f"refusal {when}": refusal(lambda: doubled("dask"))})
    with distributed.Client(cluster.scheduler_address):
        report(**{f"connected {when}": doubled("dask").to_numpy().tolist()})

cluster = distributed.LocalCluster(n_workers=1, **ports)
with cluster, distributed.Client(cluster) as client:
    worker = client.run(os.getpid)
    for when in ("before first use", "after first use"):
        report(**{f"status {when}": in_child(child)})
        report(**{f"parent {when}": doubled("dask").to_numpy().tolist()})
    report(same_worker=client.run(os.getpid) == worker)
"""


def test_a_child_is_told_to_connect_again_to_its_parents_own_cluster():
    pytest.importorskip("distributed")
    facts = processes.run(PRELUDE + USERS_CLUSTER)
    for when in ("before first use", "after first use"):
        assert "Connect again here with Client(address)" in facts[f"refusal {when}"]
        assert facts[f"connected {when}"] == facts[f"parent {when}"] == DOUBLED
        assert facts[f"status {when}"] == 0
    assert facts["same_worker"]


DUCKDB = """
import glob, tempfile
tempfile.tempdir = sys.argv[1]
doubled("duckdb")
folders = glob.glob(sys.argv[1] + "/*")
child = lambda: report(own=doubled("duckdb").to_numpy().tolist())
report(statuses=[in_child(child), in_child(lambda: None)])
report(after=doubled("duckdb").to_numpy().tolist())
report(folders=[folders, glob.glob(sys.argv[1] + "/*")])
"""


def test_duckdb_runs_in_a_child_and_in_its_parent_afterwards(tmp_path):
    pytest.importorskip("duckdb")
    facts = processes.run(PRELUDE + DUCKDB, tmp_path)
    assert facts["statuses"] == [0, 0] and facts["own"] == facts["after"] == DOUBLED
    before, after = facts["folders"]
    assert before == after and len(before) == 1
