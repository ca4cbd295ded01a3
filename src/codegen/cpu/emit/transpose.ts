/** Transposes a square block of lanes, with the shuffles that processors have single instructions for. */
import type { Variable } from '../code.js';
import type { Floats } from '../floats.js';

/** Shuffles are cheapest within groups of this many bytes, or of whole groups. */
const GROUP_BYTES = 16;

/** Where each lane of the two results of a step comes from, among the lanes of its two sources. */
type Pattern = (lane: number, isSecond: number) => number;

/** With too few rows, the last lanes of each column hold anything. */
export function transpose(floats: Floats, given: readonly Variable[]): Variable[] {
  const { lanes } = floats;
  const group = GROUP_BYTES / floats.laneBytes;
  const pair = (a: Variable | undefined, b: Variable | undefined, pattern: Pattern): (Variable | undefined)[] =>
    [0, 1].map((isSecond) => a && floats.let(floats.shuffle(a, b ?? a, (lane) => pattern(lane, isSecond))));
  /** Within each group, runs of this length from either source in turn: from its low half, and from its high half. */
  const interleaved =
    (run: number): Pattern =>
    (lane, isSecond) => {
      const within = lane % group;
      const source = Math.floor(within / run) % 2;
      return (
        source * lanes + lane - within + (isSecond * group) / 2 + Math.floor(within / (2 * run)) * run + (within % run)
      );
    };
  /** The even groups of both sources, and the odd ones. */
  const alternate: Pattern = (lane, isSecond) => (2 * Math.floor(lane / group) + isSecond) * group + (lane % group);

  const withinGroups = (rows: readonly (Variable | undefined)[]): (Variable | undefined)[] => {
    const top = pair(rows[0], rows[1], interleaved(1));
    if (group === 2) return top;
    const bottom = pair(rows[2], rows[3], interleaved(1));
    return [0, 1].flatMap((half) => pair(top[half], bottom[half], interleaved(2)));
  };
  const bands = Array.from({ length: lanes / group }, (_, at) => withinGroups(given.slice(at * group)));
  const columns: Variable[] = [];
  for (let within = 0; within < group; within++) {
    let vectors = bands.map((band) => band[within]);
    for (let done = 1; done < bands.length; done *= 2) {
      const pairs = vectors.flatMap((a, at) => (at % 2 === 0 ? [pair(a, vectors[at + 1], alternate)] : []));
      vectors = [0, 1].flatMap((isSecond) => pairs.map((both) => both[isSecond]));
    }
    for (const [at, vector] of vectors.entries()) columns[at * group + within] = vector as Variable;
  }
  return columns;
}
