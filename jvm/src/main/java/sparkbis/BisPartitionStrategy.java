package sparkbis;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.IOException;
import java.io.InputStream;
import java.util.Arrays;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.spark.graphx.PartitionStrategy;

/**
 * Gives each edge the part that a saved bisp, dbisp or balanced plan gives it in Python.
 *
 * <pre>
 * val strategy = BisPartitionStrategy.load("plan.json", sc.hadoopConfiguration)
 * graph.partitionBy(strategy, strategy.numParts)
 * </pre>
 *
 * <p>(u, v), (v, u) and duplicates share a part, which groupEdges and triangleCount rely on.
 */
public final class BisPartitionStrategy implements PartitionStrategy {
  private static final long serialVersionUID = 1L;

  private final int k;
  private final Draws draws;
  private final Meeting meeting;
  private final long[] heavyKeys;
  private final int[] bucketLabels;
  private final int[] bucketAnchors;

  private BisPartitionStrategy(JsonNode plan) {
    k = plan.get("k").asInt();
    draws = new Draws(plan.get("seed").asLong(), plan.get("member"));
    JsonNode system = plan.get("system");
    boolean planar = system.get("kind").asText().equals("plane");
    meeting = planar ? new PlanarMeeting(system, k) : new TableMeeting(system);
    heavyKeys = Arrays.stream(PlanFile.longs(plan, "heavy")).map(draws::key).sorted().toArray();
    bucketLabels = PlanFile.ints(plan, "slot_labels");
    bucketAnchors = PlanFile.ints(plan, "slot_anchors");
  }

  /** Loads a plan file or a layout's plan. A path without a scheme is on the local disk. */
  public static BisPartitionStrategy load(String path) throws IOException {
    return load(path, new Configuration(false));
  }

  /** Loads a plan file, or a layout's plan, from any file system that Hadoop supports. */
  public static BisPartitionStrategy load(String path, Configuration hadoop) throws IOException {
    Path file = LayoutFiles.locate(path, hadoop);
    FileSystem files = file.getFileSystem(hadoop);
    if (files.getFileStatus(file).isDirectory()) {
      file = LayoutFiles.plan(files, file);
    }
    try (InputStream stream = files.open(file)) {
      return new BisPartitionStrategy(PlanFile.read(stream, path));
    }
  }

  /** Returns the plan's number of parts, the only partition count that this strategy accepts. */
  public int numParts() {
    return k;
  }

  @Override
  public int getPartition(long src, long dst, int numParts) {
    if (numParts != k) {
      throw new IllegalArgumentException(
          "the plan has " + k + " parts, not " + numParts + "; call partitionBy(strategy, " + k + ")");
    }
    long u = draws.key(src);
    long v = draws.key(dst);
    boolean uHeavy = Arrays.binarySearch(heavyKeys, u) >= 0;
    boolean vHeavy = Arrays.binarySearch(heavyKeys, v) >= 0;
    if (!uHeavy && !vHeavy) {
      return betweenLight(u, v);
    }
    long edge = Draws.hash(Math.min(u, v), Math.max(u, v));
    if (uHeavy && vHeavy) {
      return (int) (draws.first(edge) * k >> Draws.BITS);
    }
    // Under balanced the edge goes to the light end's anchor. Under dbisp the heavy end draws a new
    // label from the edge's hash.
    long light = uHeavy ? v : u;
    return bucketAnchors.length > 0 ? bucketAnchors[bucket(light)] : betweenLight(light, edge);
  }

  private int betweenLight(long u, long v) {
    return meeting.meet(label(u), label(v), (draws.second(u) + draws.second(v)) & Draws.MASK);
  }

  private long label(long key) {
    return bucketLabels.length > 0
        ? meeting.unpack(bucketLabels[bucket(key)])
        : meeting.draw(draws.first(key), draws.second(key));
  }

  private int bucket(long key) {
    return (int) draws.first(key) & (bucketLabels.length - 1);
  }
}
