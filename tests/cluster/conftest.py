import json
import os
import re
import shlex
import subprocess
import uuid

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

collect_ignore = ["on_client.py"]
CHECKOUT = "/opt/spark-bis"
QUICK = (
    "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xmn300m -XX:+UnlockDiagnosticVMOptions "
    "-XX:-BytecodeVerificationRemote -XX:-PrintWarnings"
)
SETTINGS = {
    "spark.master": "spark://master:7077",
    "spark.driver.host": "client",
    "spark.driver.extraJavaOptions": f"{QUICK} -Dlog4j2.configurationFile=/data/log4j2.properties",
    "spark.executor.extraJavaOptions": QUICK,
    "spark.scheduler.minRegisteredResourcesRatio": "1",
    "spark.scheduler.maxRegisteredResourcesWaitingTime": "120s",
    "spark.cores.max": "2",
    "spark.sql.shuffle.partitions": "4",
    "spark.sql.files.maxPartitionBytes": "4m",  # The cost of opening a file: one task for each.
    "spark.shuffle.io.maxRetries": "0",
    "spark.shuffle.io.connectionCreationTimeout": "5s",
    "spark.ui.enabled": "false",
}
LOGGING = """
rootLogger.level = info
rootLogger.appenderRef.a.ref = a
appender.a.type = Console
appender.a.name = a
appender.a.target = SYSTEM_ERR
"""


def output_of(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


class Cluster:
    """The containers that docker/with-cluster.sh started."""

    def __init__(self, folder):
        compose = shlex.split(os.environ["COMPOSE"])
        names = ("master", "worker-1", "worker-2", "client")
        self.ids = {name: output_of(*compose, "ps", "-q", name) for name in names}
        self.folder = folder
        (folder / "log4j2.properties").write_text(LOGGING)
        self.put(folder / "log4j2.properties")

    def inspect(self, name):
        return json.loads(output_of("docker", "inspect", self.ids[name]))[0]

    def address_of(self, name):
        (network,) = self.inspect(name)["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]

    def run(self, name, *command):
        return subprocess.run(
            ["docker", "exec", self.ids[name], *command],
            capture_output=True,
            text=True,
            check=False,
        )

    def put(self, path):
        output_of("docker", "cp", path, f"{self.ids['client']}:/data/")
        return f"/data/{path.name}"

    def get(self, path):
        local = self.folder / uuid.uuid4().hex
        output_of("docker", "cp", f"{self.ids['client']}:{path}", local)
        return local

    def put_edges(self, pairs, files):
        (folder := self.folder / f"edges-{uuid.uuid4().hex}").mkdir()
        for i in range(files):
            pq.write_table(
                pa.table(list(pairs[i::files].T), ["src", "dst"]), folder / f"{i}.parquet"
            )
        return self.put(folder)

    def submit(self, script, *arguments, flags=(), watch=lambda line: None):
        """Run a script through spark-submit; return its output and its log."""
        command = ["docker", "exec", self.ids["client"], "timeout", "400", "spark-submit", *flags]
        command += [f"--conf={key}={value}" for key, value in SETTINGS.items()]
        command += [f"{CHECKOUT}/{script}", *arguments]
        lines = []
        with open(self.folder / "stdout", "w+") as stdout:
            with subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, text=True) as job:
                for line in job.stderr:
                    lines.append(line)
                    watch(line)
            stdout.seek(0)
            out, log = stdout.read(), "".join(lines)
        assert job.returncode == 0, out + log[-6000:]
        workers = set(re.findall(r"Finished task .* on (\S+) \(executor", log))
        assert len(workers) == 2, f"only {workers} took tasks"
        return out, log


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    return Cluster(tmp_path_factory.mktemp("cluster"))
