package sparkbis;

import java.io.Serializable;

/** A system as arithmetic. A label is packed into a long, so that no edge allocates. */
interface Meeting extends Serializable {
  /** Probabilities in a plan are multiples of 1 / ONE. */
  long ONE = 1L << 44;

  /** Returns the label that two uniform draws give. */
  long draw(long first, long second);

  /** Returns the label with this index among the system's sets. */
  long unpack(int index);

  /** Returns the part of an edge; tie is a uniform draw for when there are several. */
  int meet(long u, long v, long tie);
}
