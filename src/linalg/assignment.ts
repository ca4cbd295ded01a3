/**
 * The assignment problem, by the Hungarian method in O(n^3) steps. Rows join one at a time. Each takes the cheapest
 * chain of reassignments that ends in a free column, found as by Dijkstra. A price on each row and column keeps the
 * cost of every link in such a chain from being negative.
 */

const NONE = -1;

/** For each row of `scores`, a column of its own, so that their total is greatest. Rows left without one get -1. */
export function bestAssignment(scores: readonly (readonly number[])[]): number[] {
  const width = scores[0].length;
  // Columns of zeros make room for every row.
  const columns = [...Array(Math.max(width, scores.length)).keys()];
  const rowPrices = scores.map(() => 0);
  const columnPrices = columns.map(() => 0);
  const owners = columns.map(() => NONE);
  for (const newcomer of scores.keys()) {
    const costs = columns.map(() => Infinity);
    const cameFrom = columns.map(() => NONE);
    const reached = new Set<number>();
    let column = NONE;
    for (let row = newcomer; row !== NONE; row = owners[column]) {
      const open = columns.filter((other) => !reached.has(other));
      for (const other of open) {
        const cost = -(scores[row][other] ?? 0) - rowPrices[row] - columnPrices[other];
        if (cost >= costs[other]) continue;
        costs[other] = cost;
        cameFrom[other] = column;
      }
      column = open.reduce((best, other) => (costs[other] < costs[best] ? other : best));
      const step = costs[column];
      rowPrices[newcomer] += step;
      for (const other of reached) {
        rowPrices[owners[other]] += step;
        columnPrices[other] -= step;
      }
      for (const other of open) costs[other] -= step;
      reached.add(column);
    }
    for (; column !== NONE; column = cameFrom[column]) owners[column] = owners[cameFrom[column]] ?? newcomer;
  }
  return scores.map((_, row) => (owners.indexOf(row) < width ? owners.indexOf(row) : NONE));
}
