#!/bin/bash
# Run benchmarks.rounds on the Docker cluster, with each worker sending at most RATE. As root:
#   docker/with-cluster.sh benchmarks/on_cluster.sh 100mbit [ARGUMENTS]
set -euo pipefail
rate=$1
shift
for worker in worker-1 worker-2; do
  pid="$(docker inspect -f '{{.State.Pid}}' "$($COMPOSE ps -q "$worker")")"
  nsenter -t "$pid" -n tc qdisc add dev eth0 root tbf rate "$rate" burst 256kb latency 200ms
done
$COMPOSE exec -T -w /data client sh -c '
  (cd /opt/spark-bis && python -m zipfile -c /data/code.zip spark_bis benchmarks) &&
  spark-submit --master spark://master:7077 --conf spark.driver.host=client \
    --conf spark.sql.shuffle.partitions=4 --conf spark.scheduler.minRegisteredResourcesRatio=1 \
    --conf spark.cores.max=2 --conf spark.log.level=ERROR --py-files code.zip \
    /opt/spark-bis/benchmarks/rounds.py "$@"' sh "$@"
