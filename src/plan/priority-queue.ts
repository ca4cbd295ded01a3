/** A node of a forest, ranked by a score. */
export interface Ranked {
  readonly score: number;
  readonly node: number;
}

function precedes(a: Ranked, b: Ranked): boolean {
  return a.score < b.score || (a.score === b.score && a.node < b.node);
}

/** A binary heap that gives the lowest score first, and among equal scores the oldest node. */
export class PriorityQueue<T extends Ranked> {
  private readonly items: T[] = [];

  push(item: T): void {
    const { items } = this;
    let at = items.length;
    while (at > 0) {
      const parent = (at - 1) >> 1;
      if (!precedes(item, items[parent])) break;
      items[at] = items[parent];
      at = parent;
    }
    items[at] = item;
  }

  pop(): T | undefined {
    const { items } = this;
    const last = items.pop();
    if (!last || items.length === 0) return last;
    const first = items[0];
    let at = 0;
    for (let child = 1; child < items.length; child = 2 * at + 1) {
      if (child + 1 < items.length && precedes(items[child + 1], items[child])) child++;
      if (!precedes(items[child], last)) break;
      items[at] = items[child];
      at = child;
    }
    items[at] = last;
    return first;
  }
}
