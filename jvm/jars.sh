#!/bin/bash
# Build the GraphX strategy and fetch GraphFrames into a folder: jars.sh FOLDER SCALA GRAPHFRAMES.
# Without Maven, the jars that PySpark ships serve as the class path, and its Ivy does the fetching.
set -euo pipefail
folder=$1 scala=$2 graphframes=$3 here="$(dirname "$0")"
rm -rf "$folder" && mkdir -p "$folder"

if command -v mvn >/dev/null; then
  mvn -q -B -f "$here" "-Pscala-$scala" package
  cp "$here/target/scala-$scala"/*.jar "$folder"
  for name in graphframes graphframes-graphx; do
    mvn -q -B dependency:copy "-DoutputDirectory=$folder" "-Dartifact=io.graphframes:$name-$graphframes"
  done
  exit
fi

command -v javac >/dev/null || { echo "spark-bis: there is no javac; install a JDK 17" >&2; exit 1; }
spark="$("${PYTHON:-python3}" -c 'import pyspark; print(pyspark.__path__[0])')/jars"
javac -proc:none --release 11 -cp "$spark/*" -d "$folder/classes" "$here"/src/*/java/sparkbis/*.java
jar -c -f "$folder/spark-bis-graphx_$scala.jar" -C "$folder/classes" .
for name in graphframes graphframes-graphx; do
  java -cp "$spark/*" org.apache.ivy.Main -error -notransitive -types jar -confs default \
    -dependency io.graphframes "$name-${graphframes%:*}" "${graphframes#*:}" \
    -retrieve "$folder/[artifact]-[revision].[ext]" >"$folder/ivy.log" 2>&1 ||
    { echo "spark-bis: cannot fetch GraphFrames; install Maven, and try again" >&2; exit 1; }
done
