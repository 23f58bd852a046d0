package sparkbis;

import java.io.File;
import java.io.IOException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.slf4j.LoggerFactory;

/** Finds the files of a plan or a layout at the paths where the Python package writes them. */
final class LayoutFiles {
  private LayoutFiles() {}

  /** Resolves a path on the default file system, or on the driver's disk if it exists only there. */
  static Path locate(String path, Configuration hadoop) throws IOException {
    Path file = new Path(path);
    boolean onDisk = file.toUri().getScheme() == null && new File(path).exists();
    FileSystem files = file.getFileSystem(hadoop);
    return onDisk && !files.exists(file) ? new Path(new File(path).toURI()) : orPrevious(files, file);
  }

  /**
   * Returns a layout's folder. A writer that is killed while it replaces a layout leaves the earlier
   * one in a hidden folder beside it, and then this returns that folder.
   */
  static Path orPrevious(FileSystem files, Path layout) throws IOException {
    Path root = files.makeQualified(layout);
    if (root.isRoot() || files.exists(root)) {
      return root;
    }
    Path previous = new Path(root.getParent(), "./." + root.getName() + ".bis-previous");
    if (!files.exists(new Path(previous, "_spark_bis"))) {
      return root;
    }
    LoggerFactory.getLogger(LayoutFiles.class)
        .warn("a job was interrupted while it replaced {}; reading the earlier layout", root);
    return previous;
  }

  /** Returns the plan that goes with a layout's newest manifest. */
  static Path plan(FileSystem files, Path root) throws IOException {
    Path pending = numbered(root, "plan", generation(files, root));
    return files.exists(pending) ? pending : new Path(root, "_spark_bis/plan.json");
  }

  /** Returns the number of a layout's newest manifest, or 0 if it has none. */
  static long generation(FileSystem files, Path root) throws IOException {
    long newest = 0;
    for (FileStatus entry : files.listStatus(new Path(root, "_spark_bis"))) {
      String name = entry.getPath().getName();
      if (name.matches("layout-\\d{6,}\\.json")) {
        newest = Math.max(newest, Long.parseLong(name.replaceAll("\\D", "")));
      }
    }
    return newest;
  }

  /** Returns the path of a layout's "layout" or "plan" file with the given number. */
  static Path numbered(Path root, String kind, long generation) {
    return new Path(root, String.format(java.util.Locale.ROOT, "_spark_bis/%s-%06d.json", kind, generation));
  }
}
