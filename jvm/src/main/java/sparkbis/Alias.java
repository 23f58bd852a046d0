package sparkbis;

import java.io.Serializable;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.stream.IntStream;

/** Weighted draws by the alias method. The order of construction is part of the plan format. */
final class Alias implements Serializable {
  private static final long serialVersionUID = 1L;

  private final long[] thresholds;
  private final int[] own;
  private final int[] other;

  /** One draw, whose outcomes are numbered from 0. */
  Alias(long[] shares) {
    this(shares, IntStream.range(0, shares.length).toArray(), new int[] {0, shares.length});
  }

  /** Several draws: each run of shares between two starts sums to ONE. */
  Alias(long[] shares, int[] outcomes, int[] starts) {
    long[] mass = new long[shares.length];
    own = outcomes;
    other = outcomes.clone();
    for (int run = 0; run + 1 < starts.length; run++) {
      Deque<Integer> small = new ArrayDeque<>();
      Deque<Integer> large = new ArrayDeque<>();
      for (int i = starts[run]; i < starts[run + 1]; i++) {
        mass[i] = shares[i] * (starts[run + 1] - starts[run]);
        (mass[i] < Meeting.ONE ? small : large).push(i);
      }
      while (!small.isEmpty()) {
        int lacking = small.pop();
        int donor = large.element();
        other[lacking] = outcomes[donor];
        mass[donor] -= Meeting.ONE - mass[lacking];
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

  /** Turns a uniform draw into an outcome of the given buckets. */
  int pick(long draw, int first, int buckets) {
    long point = draw * buckets;
    int bucket = first + (int) (point >> Draws.BITS);
    return (point & Draws.MASK) < thresholds[bucket] ? own[bucket] : other[bucket];
  }
}
