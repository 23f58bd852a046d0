package sparkbis;

import java.io.Serializable;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.stream.IntStream;

/**
 * Draws from a weighted distribution in constant time, by Walker's alias method.
 *
 * <p>This must build the same table as spark_bis/plans/alias.py, because the way in which the table
 * is built is part of the plan format.
 */
final class Alias implements Serializable {
  private static final long serialVersionUID = 1L;

  private final long[] thresholds;
  private final int[] primary;
  private final int[] aliases;

  /** Builds the table of one distribution, whose outcomes are numbered from 0. */
  Alias(long[] shares) {
    this(shares, IntStream.range(0, shares.length).toArray(), new int[] {0, shares.length});
  }

  /** Builds one table for several distributions. The shares between two starts sum to ONE. */
  Alias(long[] shares, int[] outcomes, int[] starts) {
    long[] mass = new long[shares.length];
    primary = outcomes;
    aliases = outcomes.clone();
    for (int run = 0; run + 1 < starts.length; run++) {
      Deque<Integer> small = new ArrayDeque<>();
      Deque<Integer> large = new ArrayDeque<>();
      for (int i = starts[run]; i < starts[run + 1]; i++) {
        mass[i] = shares[i] * (starts[run + 1] - starts[run]);
        (mass[i] < Meeting.ONE ? small : large).push(i);
      }
      while (!small.isEmpty()) {
        int underfull = small.pop();
        int donor = large.element();
        aliases[underfull] = outcomes[donor];
        mass[donor] -= Meeting.ONE - mass[underfull];
        if (mass[donor] < Meeting.ONE) {
          small.push(large.pop());
        }
      }
    }
    thresholds = new long[shares.length];
    for (int i = 0; i < mass.length; i++) {
      thresholds[i] = mass[i] / (Meeting.ONE >> Draws.BITS);
    }
  }

  /** Turns a uniform draw into an outcome of the distribution whose cells start at first. */
  int pick(long draw, int first, int cells) {
    long point = draw * cells;
    int cell = first + (int) (point >> Draws.BITS);
    return (point & Draws.MASK) < thresholds[cell] ? primary[cell] : aliases[cell];
  }
}
