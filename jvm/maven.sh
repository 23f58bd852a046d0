#!/bin/sh
# Print the path of Maven, or say in one line how to get it.
command -v mvn && exit
echo "spark-bis: there is no mvn on PATH; install Maven, as with apt install maven" >&2
exit 1
