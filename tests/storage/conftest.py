"""Hadoop's own mini cluster and a local S3 server, for a Spark that has their jars."""

import logging
import os
import uuid

import pytest

from spark_bis.spark import file_systems
from tests.oracle import configured

# The clients must find their keys here, and never ask a cloud's metadata service for them.
KEYS = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
}


@pytest.fixture(scope="session")
def hdfs(spark, tmp_path_factory):
    hadoop = spark.sparkContext._jvm.org.apache.hadoop
    settings = hadoop.conf.Configuration()
    settings.set("hdfs.minidfs.basedir", str(tmp_path_factory.mktemp("hdfs")))
    cluster = getattr(hadoop.hdfs, "MiniDFSCluster$Builder")(settings).numDataNodes(1).build()
    cluster.waitActive()
    yield f"hdfs://127.0.0.1:{cluster.getNameNodePort()}"
    cluster.shutdown()


@pytest.fixture(scope="session")
def s3(spark):
    """The settings with which S3A reaches the bucket `graphs`."""
    import boto3
    from moto.server import ThreadedMotoServer

    os.environ.update(KEYS, AWS_EC2_METADATA_DISABLED="true")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    boto3.client("s3", endpoint_url=endpoint).create_bucket(Bucket="graphs")
    settings = {
        "fs.s3a.endpoint": endpoint,
        "fs.s3a.endpoint.region": "us-east-1",
        "fs.s3a.path.style.access": "true",
        "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "fs.s3a.access.key": "test",
        "fs.s3a.secret.key": "test",
    }
    for key, value in settings.items():
        spark.sparkContext._jsc.hadoopConfiguration().set(key, value)
    with configured(spark, settings):
        yield settings
    server.stop()


@pytest.fixture(params=["hdfs", "s3a", "pyarrow"])
def home(request, monkeypatch):
    """A new folder. With `pyarrow`, the driver reaches it as a Connect client does."""
    if request.param == "hdfs":
        return f"{request.getfixturevalue('hdfs')}/{uuid.uuid4().hex}"
    request.getfixturevalue("s3")
    monkeypatch.setattr(file_systems, "is_connect", lambda _: request.param == "pyarrow")
    return f"s3a://graphs/{uuid.uuid4().hex}"
