package sparkbis;

import static org.apache.spark.sql.functions.array;
import static org.apache.spark.sql.functions.col;
import static org.apache.spark.sql.functions.explode;
import static org.apache.spark.sql.functions.lit;
import static org.apache.spark.sql.functions.struct;
import static org.apache.spark.sql.functions.xxhash64;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.IOException;
import java.io.InputStream;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.spark.api.java.JavaRDD;
import org.apache.spark.api.java.JavaSparkContext;
import org.apache.spark.graphx.Edge;
import org.apache.spark.graphx.Graph;
import org.apache.spark.sql.Column;
import org.apache.spark.sql.Dataset;
import org.apache.spark.sql.Row;
import org.apache.spark.sql.RowFactory;
import org.apache.spark.sql.SparkSession;
import org.apache.spark.sql.types.DataType;
import org.apache.spark.sql.types.NumericType;
import org.apache.spark.sql.types.StructType;
import org.apache.spark.storage.StorageLevel;
import scala.reflect.ClassTag$;

/**
 * Loads a stored layout of any strategy into GraphX: edge partition i is part i, with no shuffle.
 *
 * <pre>
 * val graph = BisLayout.graph(spark, "layout", "weight").mapEdges(_.attr.getDouble(0))
 * </pre>
 *
 * <p>Integer ids are used as they are. A string or binary id becomes xxhash64(0L, id), after a
 * check that no two ids collide.
 */
public final class BisLayout {
  private static final Row NO_ATTRIBUTES = RowFactory.create();

  private BisLayout() {}

  /** Returns the graph, with 1 on every vertex and a row of the named columns on every edge. */
  public static Graph<Integer, Row> graph(SparkSession spark, String path, String... columns)
      throws IOException {
    StorageLevel level = StorageLevel.MEMORY_AND_DISK();
    return Graph.fromEdges(
        edges(spark, path, columns).rdd(),
        1,
        level,
        level,
        ClassTag$.MODULE$.<Integer>apply(Integer.class),
        ClassTag$.MODULE$.<Row>apply(Row.class));
  }

  /** Returns only the edges, so that you can build a graph with your own vertices. */
  @SuppressWarnings("unchecked")
  public static JavaRDD<Edge<Row>> edges(SparkSession spark, String path, String... columns)
      throws IOException {
    Configuration hadoop = spark.sessionState().newHadoopConf();
    FileSystem files = new Path(path).getFileSystem(hadoop);
    Path root = LayoutFiles.orPrevious(files, new Path(path));
    JsonNode manifest = readManifest(files, root);
    StructType schema = (StructType) DataType.fromJson(manifest.get("schema").asText());
    boolean hasIntegerIds = schema.apply("src").dataType() instanceof NumericType;
    Column[] chosen = Arrays.stream(columns).map(BisLayout::named).toArray(Column[]::new);
    // Spark 3.5 cannot return a struct that has no fields.
    Column attributes = chosen.length > 0 ? struct(chosen) : lit(null).cast("int");

    List<JavaRDD<Edge<Row>>> parts = new ArrayList<>();
    List<String> allPaths = new ArrayList<>();
    for (JsonNode sizes : manifest.get("files")) {
      List<String> paths = checkedPaths(files, new Path(root, "part=" + parts.size()), sizes);
      allPaths.addAll(paths);
      Column src = vertexId(col("src"), hasIntegerIds);
      Dataset<Row> rows =
          read(spark, schema, paths).select(src, vertexId(col("dst"), hasIntegerIds), attributes);
      parts.add(rows.coalesce(1).javaRDD().map(BisLayout::toEdge));
    }
    if (!hasIntegerIds) {
      Dataset<Row> ids =
          read(spark, schema, allPaths).select(explode(array("src", "dst")).as("id")).distinct();
      PlanFile.check(
          ids.count() == ids.select(vertexId(col("id"), false)).distinct().count(),
          "two ids in " + path + " have the same hash; store the layout under long ids");
    }
    return JavaSparkContext.fromSparkContext(spark.sparkContext())
        .union(parts.toArray(new JavaRDD[0]));
  }

  /** Returns the newest manifest, with the files of the older ones that it refers to merged in. */
  private static JsonNode readManifest(FileSystem files, Path root) throws IOException {
    boolean isLayout = files.exists(new Path(root, "_spark_bis"));
    long generation = isLayout ? LayoutFiles.generation(files, root) : 0;
    PlanFile.check(generation > 0, root + " is not a complete layout; write one with spark-bis");
    JsonNode manifest = readManifestFile(files, root, generation);
    for (JsonNode sealed : manifest.path("sealed")) {
      JsonNode parts = readManifestFile(files, root, sealed.asLong()).get("files");
      for (int part = 0; part < parts.size(); part++) {
        ((ObjectNode) manifest.get("files").get(part)).setAll((ObjectNode) parts.get(part));
      }
    }
    return manifest;
  }

  private static JsonNode readManifestFile(FileSystem files, Path root, long generation)
      throws IOException {
    try (InputStream stream = files.open(LayoutFiles.numbered(root, "layout", generation))) {
      JsonNode manifest = new ObjectMapper().readTree(stream);
      PlanFile.check(
          manifest.path("version").asLong() <= 2, root + " is newer than this jar; upgrade it");
      PlanFile.check(
          manifest.path("checksum").asText().equals(PlanFile.checksum((ObjectNode) manifest)),
          "the manifest of " + root + " is damaged; restore it, or write the layout again");
      return manifest;
    }
  }

  private static List<String> checkedPaths(FileSystem files, Path folder, JsonNode sizes)
      throws IOException {
    List<String> paths = new ArrayList<>();
    for (String name : (Iterable<String>) sizes::fieldNames) {
      Path file = new Path(folder, name);
      PlanFile.check(
          files.exists(file) && files.getFileStatus(file).getLen() == sizes.get(name).asLong(),
          file + " is missing or has changed; restore it, or write the layout again");
      // Spark treats a path as a glob, so the special characters are escaped.
      paths.add(file.toString().replaceAll("[\\\\*?\\[\\]{}]", "\\\\$0"));
    }
    return paths;
  }

  private static Dataset<Row> read(SparkSession spark, StructType schema, List<String> paths) {
    return spark
        .read()
        .schema(schema)
        .option("ignoreCorruptFiles", false)
        .option("ignoreMissingFiles", false)
        .parquet(paths.toArray(new String[0]));
  }

  private static Column vertexId(Column id, boolean hasIntegerIds) {
    return hasIntegerIds ? id.cast("long") : xxhash64(lit(0L), id);
  }

  private static Column named(String name) {
    return col("`" + name.replace("`", "``") + "`");
  }

  private static Edge<Row> toEdge(Row row) {
    Row attributes = row.isNullAt(2) ? NO_ATTRIBUTES : row.getStruct(2);
    return new Edge<>(row.getLong(0), row.getLong(1), attributes);
  }
}
